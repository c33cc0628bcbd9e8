// The forms work without this script. It adds live updates, and keeps a draft that could not be saved.
const notes = document.querySelector("#notes");
const compose = document.querySelector("#compose");
const problem = compose.querySelector("[role=alert]");
const status = document.querySelector("[role=status]");

let latest = 0;

async function refresh() {
  const turn = ++latest;
  const response = await fetch("/notes");
  const markup = await response.text();
  if (response.redirected) status.textContent = "Signed out";
  else if (response.ok && turn === latest) notes.innerHTML = markup;
}

function connect() {
  const socket = new WebSocket("/live");
  socket.onopen = () => {
    status.textContent = "Live";
    refresh();
  };
  socket.onmessage = refresh;
  socket.onclose = () => {
    status.textContent = "Reconnecting…";
    setTimeout(connect, 2000);
  };
}

/** Resolves with what went wrong, if anything did. */
async function save() {
  const response = await fetch(compose.action, { method: "POST", body: new FormData(compose) }).catch(() => undefined);
  if (!response) return "The note could not be sent. Check the connection, and that the attachment is under 4 MB.";
  if (response.status === 413) return "The attachment must be under 4 MB.";
  if (response.url.endsWith("/sign-in")) return "You are signed out. Sign in from another window, then try again.";
  return response.ok ? "" : `The note was not saved: ${(await response.text()) || response.status}`;
}

compose.onsubmit = async (event) => {
  event.preventDefault();
  compose.inert = true;
  problem.textContent = await save();
  compose.inert = false;
  problem.hidden = problem.textContent === "";
  if (!problem.hidden) return;
  compose.reset();
  compose.elements.text.focus();
  refresh();
};

connect();
