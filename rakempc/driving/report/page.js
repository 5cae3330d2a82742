// Shows the episode that the address names, so that links and the browser's Back both work.

const dialog = document.querySelector("dialog");
let viewer = null;

async function showEpisode() {
  const wanted = location.hash, data = document.getElementById(`data-${wanted.slice(1)}`);
  const showing = data && (await unpacked(data.textContent));
  if (wanted !== location.hash) return;
  viewer?.close();
  dialog.lastElementChild.replaceChildren();
  if (!showing) return dialog.close();
  dialog.showModal();
  viewer = new Viewer(dialog.lastElementChild, showing);
  viewer.slider.focus();
}

function leave() {
  history.replaceState(null, "", location.href.split("#")[0]);
  showEpisode();
}

dialog.querySelector(".close").onclick = dialog.oncancel = leave;
window.addEventListener("hashchange", showEpisode);
showEpisode();
