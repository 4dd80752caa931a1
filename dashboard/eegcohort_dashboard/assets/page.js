// Keeps every figure and table of the page drawn, and follows links within the dashboard.
// An exhibit is an element with an `exhibit` property. Its data-state is "pending" until it is drawn.

const QUIET_MS = 250;
let drawing = false;
let later;

// Streamlit redraws for the URL on popstate, as it does for the Back button.
function go(href, isStep = true) {
  const placeOf = (url) => [url.pathname, ...["step", "recording"].map((key) => url.searchParams.get(key))].join();
  const isElsewhere = placeOf(new URL(href, location.href)) !== placeOf(new URL(location.href));
  history[isStep ? "pushState" : "replaceState"]({}, "", href);
  dispatchEvent(new PopStateEvent("popstate"));
  if (isElsewhere) document.querySelector("[data-testid=stMain]")?.scrollTo(0, 0);
}

function openRecording(href, recording) {
  const url = new URL(href, location.href);
  url.searchParams.set("recording", recording);
  go(url.href);
}

// The link holds the legend entries that are hidden, so that a copy of it or a report shows the same.
function linkHidden(name, plot) {
  const url = new URL(location.href);
  const others = url.searchParams.getAll("hide").filter((text) => !text.startsWith(`${name}:`));
  const hidden = plot.data.filter((trace) => trace.visible === "legendonly").map((trace) => `${name}:${trace.legendgroup || trace.name}`);
  url.searchParams.delete("hide");
  for (const text of new Set([...others, ...hidden])) url.searchParams.append("hide", text);
  go(url.href, false);
}

function isShown(element) {
  return element.clientWidth > 0 && !element.closest("details:not([open])");
}

function inSight(element) {
  const { top, bottom } = element.getBoundingClientRect();
  return bottom > 0 && top < innerHeight;
}

// Figures that lack their latest data, or whose width or theme has changed.
function outdatedFigures() {
  return [...document.querySelectorAll(".ec-figure")].filter((element) => {
    if (!element.exhibit || !isShown(element)) return false;
    if (element.drawnLook !== JSON.stringify(lookOf(element))) element.dataset.state = "pending";
    return element.dataset.state === "pending";
  });
}

async function redraw(element) {
  const [look, exhibit] = [lookOf(element), element.exhibit];
  element.drawnLook = JSON.stringify(look);
  let state = "drawn";
  try {
    await drawFigure(element, look, openRecording);
  } catch (error) {
    state = "failed";
    console.error(error);
  }
  if (element.exhibit.spec === exhibit.spec) element.dataset.state = state;
}

function drawTables() {
  for (const element of [...document.querySelectorAll(".ec-table[data-state=pending]")].filter(isShown)) {
    drawTable(element, openRecording);
    element.dataset.state = "drawn";
  }
}

// Figures in sight come first. The others wait for a quiet moment, so that they do not hold up the next click.
async function refresh(evenOutOfSight = false) {
  drawTables();
  if (drawing || !window.Plotly) return;
  clearTimeout(later);
  const outdated = outdatedFigures();
  const next = outdated.find(inSight) ?? (evenOutOfSight ? outdated[0] : undefined);
  if (next) {
    drawing = true;
    await redraw(next);
    drawing = false;
    setTimeout(refresh, 0, evenOutOfSight);
  } else if (outdated.length) {
    later = setTimeout(refresh, QUIET_MS, true);
  }
}

let asked = false;
function refreshSoon() {
  if (asked) return;
  asked = true;
  setTimeout(() => {
    asked = false;
    refresh();
  });
}

const sizes = new ResizeObserver(refreshSoon);

function adopt(element) {
  sizes.observe(element);
  refreshSoon();
}

// A figure that has left the page still holds listeners, and perhaps one of the browser's few WebGL contexts.
function release(element) {
  sizes.unobserve(element);
  if (element.querySelector(".js-plotly-plot")) Plotly.purge(element.firstChild);
}

async function copyLink(button) {
  const url = new URL(button.dataset.copy, location.href).href;
  try {
    await navigator.clipboard.writeText(url);
  } catch {
    // Browsers keep the clipboard from pages served over plain HTTP.
    return prompt("Copy this link", url);
  }
  button.textContent = "Link copied";
  setTimeout(() => (button.textContent = "Copy link"), 2000);
}

function onClick(event) {
  const [link, copy] = [event.target.closest("a[data-view]"), event.target.closest("[data-copy]")];
  if (copy) copyLink(copy);
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(link.href);
}

// A talk steps with the arrow keys, and with the page keys that a clicker sends.
function onKey(event) {
  const rel = { ArrowRight: "next", PageDown: "next", ArrowLeft: "prev", PageUp: "prev", Escape: "exit" }[event.key];
  const link = rel && document.querySelector(`.ec-talk a[data-key=${rel}]`);
  if (!link || event.altKey || event.target.closest("input, textarea")) return;
  event.preventDefault();
  link.click();
}

// Paper is white and narrow, and shows what the screen folds away.
function setPrinting(printing) {
  document.documentElement.classList.toggle("ec-printing", printing);
  if (printing) document.querySelectorAll(".ec-report details").forEach((fold) => (fold.open = true));
  drawTables();
  if (window.Plotly) outdatedFigures().forEach(redraw);
}

function start() {
  addEventListener("click", onClick);
  addEventListener("keydown", onKey);
  addEventListener("scroll", refreshSoon, true);
  addEventListener("toggle", refreshSoon, true);
  addEventListener("beforeprint", () => setPrinting(true));
  addEventListener("afterprint", () => setPrinting(false));
  addEventListener("ec-adopt", (event) => adopt(event.detail));
  addEventListener("ec-release", (event) => release(event.detail));
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", refreshSoon);
  new MutationObserver(refreshSoon).observe(document.querySelector(".stApp") ?? document.body, { attributes: true });
  for (const holder of document.querySelectorAll("script.ec-exhibit")) {
    Object.assign(holder.previousElementSibling, { exhibit: JSON.parse(holder.textContent) }).dataset.state = "pending";
  }
  document.querySelectorAll(".ec-figure, .ec-table").forEach(adopt);
}

if (!window.eegcohortStarted) start();
window.eegcohortStarted = true;

// The dashboard mounts this with the address of Plotly. A report carries Plotly inside.
export default function ({ data }) {
  if (document.getElementById("ec-plotly")) return;
  document.head.append(make("script", { id: "ec-plotly", src: data.plotly, onload: refreshSoon }));
}
