"""Uses the console in headless Chromium, against three nodes that it kills one by one."""

import argparse
import base64
import contextlib
import http.server
import json
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path

from selenium import webdriver
from selenium.common.exceptions import (
    ElementClickInterceptedException,
    ElementNotInteractableException,
    NoSuchElementException,
    StaleElementReferenceException,
)
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

PATIENCE_S = 30
NAMES = ["n1", "n2", "n3"]
MARKUP = "<img src=x onerror=alert(1)>"
FOREIGN_HOST = "foreign.test"
NOT_YET = (
    ElementClickInterceptedException,
    ElementNotInteractableException,
    NoSuchElementException,
    StaleElementReferenceException,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("binary")
parser.add_argument("endpoints", help="of n1, n2 and n3, with commas")
parser.add_argument("pids", help="the same")
parser.add_argument("--consoles", help="the base URLs of their pages, if a proxy serves those")
parser.add_argument("--port", type=int, default=0, help="for the page of another origin")
arguments = parser.parse_args()
endpoints = dict(zip(NAMES, arguments.endpoints.split(",")))
pids = dict(zip(NAMES, map(int, arguments.pids.split(","))))
urls = arguments.consoles.split(",") if arguments.consoles else [f"http://{at}" for at in endpoints.values()]
consoles = dict(zip(NAMES, urls))
identity = []


def command(*words):
    return [arguments.binary, *words, "--endpoints", arguments.endpoints, *identity]


def run(*words, given=""):
    done = subprocess.run(command(*words), input=given, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout


def store(pairs, database="default"):
    encoded = [[base64.b64encode(part).decode() for part in pair] for pair in pairs]
    lines = [json.dumps({"key_base64": key, "value_base64": value}) + "\n" for key, value in encoded]
    run("load", "--db", database, given="".join(lines))


def stored(prefix, database="default"):
    def field(line, name):
        return line[name].encode() if name in line else base64.b64decode(line[f"{name}_base64"])

    lines = run("dump", "--db", database, "--prefix", prefix).split("\n")[:-1]
    return [(field(line, "key"), field(line, "value")) for line in map(json.loads, lines)]


def start_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = "/usr/bin/chromium"
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [
        "--headless",
        # CI runs as root, where Chromium has no sandbox.
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--window-size=1440,1000",
        f"--host-resolver-rules=MAP {FOREIGN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]:
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver"))


def until(what, check):
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        with contextlib.suppress(*NOT_YET):
            if found := check():
                return found
        time.sleep(0.05)
    raise AssertionError(f"gave up waiting until {what}. The page says:\n{find('body').text}")


def find(selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def texts(selector):
    """Of the elements that are shown."""
    script = "return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
    return browser.execute_script(script + ".map(e => e.innerText ?? e.textContent)", selector)


def shows(selector, *parts):
    def holds():
        return any(all(part in text for part in parts) for text in texts(selector))

    until(f"{selector} shows {parts}", holds)


def click(selector):
    until(f"{selector} takes a click", lambda: find(selector).click() or True)


def fill(selector, text):
    find(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text)


def typed(selector="#editor-value"):
    return find(selector).get_property("value")


def view(name):
    click(f'nav a[href^="#/{name}"]')
    until(f"the view {name} is chosen", lambda: find(f"#{name}").get_property("hidden") is False)


def lists(keys):
    until(f"the keys are {keys}", lambda: texts("#records tbody button") == keys)


def browse(prefix, keys, database="default"):
    view("keys")
    until("the database is offered", lambda: Select(find("#database")).select_by_value(database) or True)
    fill("#prefix", prefix + Keys.ENTER)
    lists(keys)


def edit(row=1):
    click(f"#records tbody tr:nth-child({row}) button")
    shows("#editor:not(.busy)", "Edit")


def finish(button="#save"):
    click(button)
    until("the editor closes", lambda: not texts("#editor"))


def roles():
    return dict(zip(texts("#members td:first-child"), texts("#members .badge")))


def master():
    return until("there is a master", lambda: [name for name, role in roles().items() if role == "master"])[0]


def log_in(user, password):
    shows("#login", "Log in")
    fill("#login-user", user)
    fill("#login-password", password + Keys.ENTER)


def has_no_markup():
    assert not browser.find_elements(By.CSS_SELECTOR, "main img, dialog img")


def has_clean_log():
    """A refused or failed call is expected. A violation of the policy or an uncaught error is not."""
    for entry in browser.get_log("browser"):
        assert entry["source"] == "network" and "/console/api/" in entry["message"], entry


def overview():
    shows("#health", "Healthy")
    shows("#banners", "No log-in is needed")
    until("the roles are shown", lambda: sorted(roles().values()) == ["master", "replica", "replica"])
    until("no feeder lags", lambda: texts("#members td:nth-child(3)").count("0 entries") == 2)

    def every_plot_has_data():
        run("put", "load", "some")
        lines = browser.find_elements(By.CSS_SELECTOR, "#plots .chart .line:first-child")
        drawn = [line for line in lines if "L" in line.get_attribute("d")]
        return len(drawn) == 4 and texts("#plots .legend b")[0] not in ("0", "–")

    until("every plot has data", every_plot_has_data)
    ActionChains(browser).move_to_element(find("#plots .chart")).perform()
    until("the pointer has a cursor", lambda: find("#plots .cursor"))

    # The revision changes under the selection, while the page goes on polling.
    revision, last_vlsn = find("#group-figures > :nth-child(5) b"), texts("#members td:nth-child(5)")
    browser.execute_script("getSelection().selectAllChildren(arguments[0])", revision)
    selected = revision.text
    run("put", "load", "more")
    until("the page polls", lambda: texts("#members td:nth-child(5)") != last_vlsn)
    assert browser.execute_script("return getSelection().toString()") == selected


def file_map():
    view("files")
    shows("#file-map g[data-key]", "VLSN index")
    assert all(find(f"#file-map .{kind}").get_attribute("d") for kind in ["active", "live", "held"])
    shows("#file-list tr", "active", "%", "VLSN index")
    find("#file-map").send_keys(Keys.END)
    shows("#file-readout", "is active", "protected by", "VLSN index")


def lock_wait():
    view("transactions")
    with contextlib.ExitStack() as sessions:
        for name in [MARKUP, "waiter"]:
            words = command("txn", "--name", name, "--lock-timeout", "1m")
            session = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            sessions.enter_context(session)
            sessions.callback(session.kill)
            print("lock door", file=session.stdin, flush=True)
            if name == MARKUP:
                assert session.stdout.readline() == "OK\n"
        shows("#waits tbody tr", "waiter", 'exclusive lock on key "door"', MARKUP)
        shows("#open tbody tr", MARKUP, "serializable")
        has_no_markup()
    shows("#waits", "Nothing waits")


def markup():
    run("db", "create", MARKUP)
    store([(MARKUP.encode(), MARKUP.encode())], MARKUP)
    browse("", [MARKUP], MARKUP)
    assert texts("#records td")[1] == Select(find("#database")).first_selected_option.text == MARKUP
    edit()
    assert typed("#editor-key") == typed() == MARKUP
    shows("#editor-title", MARKUP)
    click("#delete")
    shows("#question", MARKUP)
    has_no_markup()
    click("#question-no")
    shows("#editor:not(.busy)", "Edit")
    assert stored("", MARKUP)
    click("#delete")
    finish("#question-yes")
    lists([])
    assert not stored("", MARKUP)


def binary():
    key, shown = b"bin/\xff\x00\\n\n\xe2\x80\xae\xc3\xa9 ", r"bin/\xff\x00\\n\n\u{202e}é\x20"
    # A BOM, CR LF, every byte, a surrogate, an overlong form, a true U+FFFD, an emoji and half of one.
    value = (
        b"\xef\xbb\xbfa\r\n" + bytes(range(256)) + b"\xed\xa0\x80\xc0\xaf" + "\ufffd😀".encode() + b"\xf0\x9f"
    )
    store([(key, value)])
    browse(r"bin/\xff", [shown])
    edit()
    assert typed("#editor-key") == shown and typed().startswith(r"\u{feff}a\r\n\x00")
    click("#mode-plain")
    shows("#editor-message", "would hide or change")
    finish()
    assert stored("bin/") == [(key, value)]

    edit()
    find("#editor-value").send_keys(Keys.CONTROL, Keys.END, Keys.NULL, r"\xf")
    click("#save")
    shows("#editor-message", r"bad escape, \x at character")
    find("#editor-value").send_keys(Keys.CONTROL, Keys.END, Keys.NULL, "e")
    finish()
    assert stored("bin/") == [(key, value + b"\xfe")]


def large_value():
    value = os.urandom(1 << 20)
    browse("large", [])
    click("#add")
    shows("#editor:not(.busy)", "Add")
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "value").write_bytes(value)
        find("#upload-file").send_keys(f"{directory}/value")
        shows("#editor-hint", "1 MiB")
    finish()
    lists(["large"])
    edit()
    assert len(typed()) < 10_000
    finish()
    assert stored("large") == [(b"large", value)]


def paging():
    keys = [f"page/{number:03}" for number in range(110)]
    store([(key.encode(), b"") for key in keys])
    browse("page/", keys[:50])
    for button, page in [("#next", keys[50:100]), ("#next", keys[100:]), ("#previous", keys[50:100])]:
        click(button)
        lists(page)
        assert find("#next").get_attribute("aria-disabled") == json.dumps(len(page) < 50)


def duplicates():
    run("db", "create", "tags", "--duplicates")
    pairs = [(b"tag", b"%02d" % number) for number in range(52)]
    store(pairs, "tags")
    browse("", ["tag"] * 50, "tags")
    click("#next")
    lists(["tag"] * 2)
    edit(2)
    fill("#editor-value", "new")
    finish()
    assert stored("", "tags") == [*pairs[:51], (b"tag", b"new")]


def concurrent_change():
    run("put", "app/shared", "first")
    browse("app/", ["app/shared"])
    edit()
    fill("#editor-value", r"mine \n")
    run("put", "app/shared", "theirs")
    shows("#records", "theirs")
    assert browser.switch_to.active_element == find("#editor-value")
    # Neither a second Save nor the consent to overwrite an earlier change overwrites this one.
    for button, theirs in [("#save", "theirs"), ("#save", "again"), ("#overwrite", "later")]:
        run("put", "app/shared", theirs)
        click(button)
        until("the other write is shown", lambda theirs=theirs: typed("#theirs-value") == theirs)
        shows("#editor:not(.busy)", "Not saved", "has changed")
        assert typed() == r"mine \n" and stored("app/") == [(b"app/shared", theirs.encode())]
    finish("#overwrite")
    assert stored("app/") == [(b"app/shared", rb"mine \n")]


class Blank(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()

    def log_message(self, *_):
        pass


def other_sites():
    """Runs while no log-in is needed, so that only the check of the site is in the way."""
    key = base64.b64encode(b"forged").decode()
    calls = {
        "/console/api/keys": {"database": "default"},
        "/console/api/save": {"database": "default", "key": key, "value": key, "revision": "0"},
        "/v3/kv/range": {"key": key},
        "/v3/kv/put": {"key": key, "value": key},
    }

    def statuses(base, mode):
        script = """const [url, body, mode] = arguments;
            return fetch(url, { method: "POST", body, mode }).then(reply => reply.status, () => "blocked")"""
        return {
            browser.execute_script(script, base + at, json.dumps(body), mode) for at, body in calls.items()
        }

    has_clean_log()
    node = f"http://{endpoints['n1']}"
    with http.server.ThreadingHTTPServer(("127.0.0.1", arguments.port), Blank) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser.get(f"http://127.0.0.1:{server.server_port}/")
        assert statuses(node, "cors") == {"blocked"}
        # These reach the node, and the page cannot see the answers.
        assert statuses(node, "no-cors") <= {0, "blocked"}
        server.shutdown()

    browser.get(node.replace("127.0.0.1", FOREIGN_HOST))
    shows("body", "--allowed-hosts")
    # The refusal of `/` forbids nothing of its own origin, so it stands in for a page whose name was rebound.
    assert statuses("", "same-origin") == {403}
    assert not stored("forged")
    browser.get_log("browser")

    # The same calls work from the console's own page.
    browser.get(consoles["n1"])
    assert statuses("", "same-origin") == {200} and stored("forged")


def users():
    browse("app/", ["app/shared"])
    edit()
    fill("#editor-value", "kept")
    for user in ["root", "ann"]:
        run("user", "add", user, given=f"{user}-password")
    run("role", "add", "app")
    run("role", "grant", "app", "readwrite", "app/", "--prefix")
    run("user", "grant", "ann", "app")
    run("user", "grant", "root", "root")
    run("auth", "enable")
    identity.extend(["--user", "root:root-password"])

    log_in("ann", "wrong")
    shows("#login-message", "Not logged in")
    assert not texts("#views")
    log_in("ann", "ann-password")
    shows("#identity", "ann")
    assert typed() == "kept" and not texts("#banners") and not browser.get_cookies()
    finish()
    assert stored("app/") == [(b"app/shared", b"kept")]

    fill("#prefix", "page/" + Keys.ENTER)
    lists([])
    click("#add")
    shows("#editor:not(.busy)", "Add")
    fill("#editor-value", "denied")
    click("#save")
    shows("#editor:not(.busy)", "Not saved")
    assert typed() == "denied"
    click("#close")
    finish("#question-yes")
    for name in ["files", "timeline", "transactions"]:
        view(name)
        shows("#view-message", "needs the role root")
        assert not texts(f"#{name}")
    view("overview")
    click("#log-out")
    log_in("root", "root-password")
    shows("#identity", "root")


def master_kill():
    """Starts on the master's own console, and follows its link to another."""
    old = master()
    browser.get(f"{consoles[old]}/#/overview")
    if old != "n1":
        log_in("root", "root-password")
    shows("#health", "Healthy")
    os.kill(pids[old], signal.SIGKILL)
    shows("#banners", f"{old} does not answer", "is old")
    assert len(roles()) == 3
    survivor = next(name for name in NAMES if name != old)
    assert find("#banners a").get_attribute("href") == f"http://{endpoints[survivor]}/#/overview"

    browser.get(consoles[survivor])
    browser.execute_script("sessionStorage.clear()")
    log_in("root", "root-password")
    new = master()
    assert new != old and roles()[old] == "unreachable"
    shows("#health", "Degraded")
    run("put", "load", "after")
    lag = f"#members tr[data-key={old}] td:nth-child(3)"
    until("the dead member lags", lambda: re.search("[1-9]", find(lag).text))
    term = until(
        "the term is shown", lambda: find(f"#members tr[data-key={new}] td:nth-child(4)").text.strip("–")
    )
    view("timeline")
    shows("#events tr", "election", f"{new} is master of term {term}")
    shows("#events tr", "syncup", f"with master {new} in term {term}: matchpoint")
    assert find("#lanes .dot")
    del pids[old], pids[survivor]


def quorum_loss():
    (other,) = pids.values()
    os.kill(other, signal.SIGKILL)
    view("overview")
    shows("#banners", "No quorum", "1 of 3 voters")
    assert list(roles().values()).count("unreachable") == 2
    for name, content, text in [
        ("files", "#file-list", "active"),
        ("timeline", "#events", "is master of term"),
        ("transactions", "#open", "No transaction is open"),
    ]:
        view(name)
        shows(content, text)
    browse("app/", ["app/shared"])
    shows("#keys-message", "Stale")
    edit()
    assert typed() == "kept"
    fill("#editor-value", "too late")
    click("#save")
    shows("#editor:not(.busy) #editor-message", "Not saved")
    assert typed() == "too late"


with start_browser() as browser:
    browser.get(consoles["n1"])
    for step in [
        overview,
        file_map,
        lock_wait,
        markup,
        binary,
        large_value,
        paging,
        duplicates,
        concurrent_change,
        other_sites,
        users,
        master_kill,
        quorum_loss,
    ]:
        started = time.monotonic()
        step()
        has_clean_log()
        print(f"{step.__name__}: {time.monotonic() - started:.1f} s", flush=True)
