// The log-in form. It only hides the views, so an open edit outlasts an expired token.

import { Failure, forgetToken, logIn, session } from "./api.js";
import { byId, patch } from "./dom.js";
import { notice, sentence } from "./widgets.js";

const [form, message] = [byId("login"), byId("login-message")];
const [user, password] = [byId("login-user", HTMLInputElement), byId("login-password", HTMLInputElement)];

session.addEventListener("change", () => {
  [form.hidden, byId("views").hidden] = [!session.needsLogin, session.needsLogin];
  patch(message, !byId("editor").hidden && notice("plain", "Your edit is kept.", "Log in to go on with it."));
  password.value = "";
  if (session.needsLogin) (user.value ? password : user).focus();
});

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (!form.classList.contains("busy")) {
    form.classList.add("busy");
    try {
      await logIn(user.value, password.value);
    } catch (error) {
      patch(message, notice("bad", "Not logged in.", sentence(Failure.from(error).message)));
      password.select();
    } finally {
      form.classList.remove("busy");
    }
  }
});

// Only a new page is sure to hold nothing of this user's.
byId("log-out").onclick = () => {
  forgetToken();
  location.reload();
};
