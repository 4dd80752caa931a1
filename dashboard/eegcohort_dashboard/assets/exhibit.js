// The Streamlit component of one figure or table. It keeps its element between runs, so a figure updates in place.
export default function ({ data, parentElement }) {
  let element = parentElement.querySelector(`.ec-${data.kind}`);
  if (!element) {
    element = parentElement.appendChild(document.createElement("div"));
    element.className = `ec-${data.kind}`;
    element.dataset.name = data.name;
    if (data.height) element.style.height = `${data.height}px`;
  }
  if (element.exhibit?.spec !== data.spec) element.dataset.state = "pending";
  element.dataset.digest = data.digest;
  element.exhibit = data;
  dispatchEvent(new CustomEvent("ec-adopt", { detail: element }));
  return () => setTimeout(() => element.isConnected || dispatchEvent(new CustomEvent("ec-release", { detail: element })));
}
