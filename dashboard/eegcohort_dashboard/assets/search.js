// The Streamlit component of a long list. Streamlit's own walks through every option each time that the page changes.

const OPTIONS_AT_ONCE = 60;

function make(tag, properties = {}) {
  return Object.assign(document.createElement(tag), properties);
}

function create(parent, id) {
  const box = parent.appendChild(make("div", { className: "ec-search" }));
  const label = make("label", { htmlFor: `${id}-input` });
  const input = make("input", { id: `${id}-input`, role: "combobox", autocomplete: "off", spellcheck: false, ariaExpanded: "false" });
  const clear = make("button", { textContent: "×", ariaLabel: "Clear", onclick: () => box.pick("") });
  const list = make("ul", { id: `${id}-list`, role: "listbox", hidden: true, tabIndex: -1 });
  input.setAttribute("aria-controls", list.id);
  box.append(label, input, clear, list);
  let options, matches, active;

  function addOptions() {
    for (const at of matches.slice(list.children.length, list.children.length + OPTIONS_AT_ONCE)) {
      list.append(make("li", { id: `${id}-${at}`, role: "option", textContent: options.labels[at], onclick: () => choose(at) }));
    }
  }

  function activate(place) {
    list.children[active]?.removeAttribute("aria-selected");
    active = Math.max(0, Math.min(place, matches.length - 1));
    if (active >= list.children.length) addOptions();
    if (!matches.length) return;
    list.children[active].ariaSelected = "true";
    list.children[active].scrollIntoView({ block: "nearest" });
    input.setAttribute("aria-activedescendant", list.children[active].id);
  }

  // An option matches if it holds every word, in its label or its value. First comes the one typed or chosen,
  // then those that hold the words whole.
  function open(text) {
    if (options?.source !== box.data.options) {
      const { values, labels = values } = JSON.parse(box.data.options);
      const texts = labels.map((name, at) => `${name} ${values[at]}`.toLowerCase());
      options = { source: box.data.options, values, labels, texts };
    }
    const words = text.toLowerCase().split(/[\s,]+/).filter(Boolean);
    const isWhole = (at) => words.every((word) => options.texts[at].split(/[\s,]+/).includes(word));
    const ranks = [[], [], []];
    options.texts.forEach((own, at) => {
      if (words.every((word) => own.includes(word))) ranks[options.labels[at] === (text || box.data.chosen) ? 0 : isWhole(at) ? 1 : 2].push(at);
    });
    matches = ranks.flat();
    list.replaceChildren();
    list.hidden = false;
    input.ariaExpanded = "true";
    list.classList.toggle("ec-leftward", input.getBoundingClientRect().left > innerWidth - 400);
    addOptions();
    activate(0);
  }

  function close() {
    list.hidden = true;
    list.replaceChildren();
    input.ariaExpanded = "false";
    input.value = box.data.chosen ?? "";
    if (document.activeElement === input) input.select(); // so that typing starts a new search
  }

  function choose(at) {
    close();
    box.pick(options.values[at]);
  }

  input.onfocus = () => input.select();
  input.onclick = () => list.hidden && open("");
  input.oninput = () => open(input.value);
  input.onblur = close;
  input.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) list.hidden ? open("") : activate(active + step);
    else if (event.key === "Enter" && !list.hidden && matches.length) choose(matches[active]);
    else if (event.key === "Escape") close();
    else return;
    event.preventDefault();
  };
  list.onmousedown = (event) => event.preventDefault(); // the input keeps the focus until the click
  list.onscroll = () => list.scrollTop + 2 * list.clientHeight > list.scrollHeight && addOptions();
  box.show = (data) => {
    box.data = data;
    label.textContent = data.label;
    input.placeholder = data.placeholder;
    clear.hidden = !(data.clearable && data.chosen);
    if (list.hidden) close();
  };
  return box;
}

export default function ({ data, parentElement, setTriggerValue }) {
  const box = parentElement.querySelector(".ec-search") ?? create(parentElement, data.id);
  box.pick = (value) => setTriggerValue("picked", value);
  box.show(data);
}
