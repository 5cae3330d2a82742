// Shows the episode and the step that the address names, so that links and the browser's Back both work.

const dialog = document.querySelector("dialog");
let viewer = null;

async function showEpisode() {
  const wanted = location.hash, name = wanted.slice(1).split("&")[0], data = document.getElementById(`data-${name}`);
  const showing = data && (await unpacked(data.textContent));
  if (wanted !== location.hash) return;
  viewer?.close();
  dialog.lastElementChild.replaceChildren();
  if (!showing) return dialog.close();
  dialog.showModal();
  viewer = new Viewer(dialog.lastElementChild, showing, stepIn(wanted) ?? 0,
    (step) => history.replaceState(null, "", `#${name}&step=${step}`));
  viewer.slider.focus();
}

function leave() {
  history.replaceState(null, "", location.href.split("#")[0]);
  showEpisode();
}

dialog.querySelector(".close").onclick = dialog.oncancel = leave;
window.addEventListener("hashchange", showEpisode);
showEpisode();
