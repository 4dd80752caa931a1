// Asks the server for the store's stamp, which runs no script there. A new stamp redraws the page. A refusal means that
// the sign-in has expired, and a reload then leads through the sign-in form and back to this view.

const EVERY_MS = 3000;
const PATIENCE_MS = 30000;
const RETURN_KEY = "eegcohort-return";

async function check(watch) {
  if (watch.asking || document.hidden || !watch.data.route) return;
  watch.asking = true;
  try {
    const answer = await fetch(watch.data.route, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    if (answer.status === 401) return location.reload();
    const { stamp } = await answer.json();
    if (stamp && stamp !== watch.data.stamp) watch.setTriggerValue("rebuilt", stamp);
  } catch {
    // The server is out of reach, which Streamlit says itself.
  } finally {
    watch.asking = false;
  }
}

// After an outage the server may have forgotten this tab, and would then drop its first click: no control has a callback
// until the page has run once.
function redrawOnReconnecting(watch) {
  const app = document.querySelector(".stApp");
  const observer = new MutationObserver(() => {
    if (app.dataset.testConnectionState === "CONNECTED") watch.setTriggerValue("rebuilt", watch.data.stamp);
  });
  observer.observe(app, { attributeFilter: ["data-test-connection-state"] });
}

// Streamlit's own sign-in always comes back to the first page.
function returnToView() {
  const view = sessionStorage.getItem(RETURN_KEY);
  if (!view) return;
  sessionStorage.removeItem(RETURN_KEY);
  if (view === location.href) return;
  history.replaceState({}, "", view);
  dispatchEvent(new PopStateEvent("popstate"));
}

export default function ({ data, setTriggerValue }) {
  if (data.signingIn) return sessionStorage.setItem(RETURN_KEY, location.href);
  if (!window.eegcohortWatch) {
    const watch = (window.eegcohortWatch = {});
    setInterval(check, EVERY_MS, watch);
    document.addEventListener("visibilitychange", () => check(watch));
    redrawOnReconnecting(watch);
    setTimeout(returnToView);
  }
  Object.assign(window.eegcohortWatch, { data, setTriggerValue });
}
