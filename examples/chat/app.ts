import { broadcast, type Handler, reply, websocket } from "redoubt";

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>Chat</title>
<ul aria-live="polite"></ul>
<form><input aria-label="Message" autocomplete="off" required disabled></form>
<script type="module">
  const input = document.querySelector("input");
  let socket;

  function connect() {
    socket = new WebSocket("/rooms/" + (location.hash.slice(1) || "lobby"));
    socket.onopen = () => (input.disabled = false);
    socket.onmessage = ({ data }) => {
      document.querySelector("ul").appendChild(document.createElement("li")).textContent = data;
    };
    // A reload ends in a close, and the next connection reaches the new code.
    socket.onclose = () => {
      input.disabled = true;
      setTimeout(connect, 1000);
    };
  }

  input.form.onsubmit = (event) => {
    event.preventDefault();
    socket.send(input.value);
    input.value = "";
  };
  connect();
</script>
</html>
`;

export const page: Handler = () => reply(200, PAGE, { "content-type": "text/html; charset=utf-8" });

export const join: Handler = (req) => {
  const topic = `room ${req.captures[0]}`;
  const name = `guest-${crypto.randomUUID().slice(0, 4)}`;
  return websocket({
    open(socket): void {
      socket.subscribe(topic);
      socket.send(`You are ${name}, in ${topic}.`);
      broadcast(`${name} has joined.`, { topic, except: socket });
    },
    message(socket, message): void {
      if (typeof message === "string") broadcast(`${name}: ${message}`, { topic });
      else socket.close(1003, "text only");
    },
    close: () => broadcast(`${name} has left.`, { topic }),
  });
};
