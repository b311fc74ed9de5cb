// Builds and updates elements. A string only ever becomes a text node or an attribute's value.

/**
 * @typedef {Node | string | false | null | undefined} Leaf
 * @typedef {Leaf | Leaf[]} Content
 * @typedef {Record<string, string | number | boolean | undefined>} Attributes
 */

/** @param {Content[]} content */
const present = (content) => content.flat().flatMap((leaf) => leaf ? [leaf] : []);

/** @param {Element} element @param {Attributes} attributes @param {Content[]} content */
function build(element, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : `${value}`);
  }
  element.append(...present(content));
  return element;
}

/** @param {string} tag @param {Attributes} attributes @param {Content[]} content */
export const html = (tag, attributes = {}, ...content) =>
  build(document.createElement(tag), attributes, content);

/** @param {string} tag @param {Attributes} attributes @param {Content[]} content */
export const svg = (tag, attributes = {}, ...content) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, content);

/**
 * @template {HTMLElement} [Kind=HTMLElement]
 * @param {string} id
 * @param {new () => Kind} [kind]
 */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof (kind ?? HTMLElement))) throw new Error(`the page lacks #${id}`);
  return /** @type {Kind} */ (found);
}

/** @param {Node} node */
const identify = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/**
 * Gives `parent` this content, and reuses its nodes so that focus, selection and scrolling survive. Rows that come
 * and go need a `data-key`. Listeners belong on `parent` or above.
 * @param {Element} parent
 * @param {Content[]} content
 */
export function patch(parent, ...content) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const old of parent.childNodes) {
    if (!spare.get(identify(old))?.push(old)) spare.set(identify(old), [old]);
  }
  const nodes = present(content).map((leaf) => {
    const fresh = typeof leaf === "string" ? new Text(leaf) : leaf;
    const old = spare.get(identify(fresh))?.shift();
    if (old && !old.isEqualNode(fresh)) update(old, fresh);
    return old ?? fresh;
  });
  for (const old of [...spare.values()].flat()) old.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** @param {Node} old @param {Node} fresh */
function update(old, fresh) {
  if (old instanceof Element && fresh instanceof Element) {
    for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    return patch(old, [...fresh.childNodes]);
  }
  // Selected text stands still, so that it can be copied.
  const selection = getSelection();
  if (!selection || selection.isCollapsed || !selection.containsNode(old, true)) {
    old.nodeValue = fresh.nodeValue;
  }
}

/** @param {HTMLSelectElement} select @param {[value: string, label: string][]} options */
export function offer(select, options, chosen = select.value) {
  patch(select, options.map(([value, label]) => html("option", { value, "data-key": value }, label)));
  if (select.value !== chosen && options.some(([value]) => value === chosen)) select.value = chosen;
}
