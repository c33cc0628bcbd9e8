import { type Html, html } from "redoubt";

export interface Note {
  id: string;
  text: string;
  filename: string | null;
  size: number | null;
  written: Date;
}

function layout(title: string, body: Html): Html {
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8">
        <meta name="viewport" content="width=device-width, initial-scale=1">
        <title>${title}</title>
        <link rel="icon" href="/static/icon.svg">
        <link rel="stylesheet" href="/static/style.css">
      </head>
      <body>${body}</body>
    </html>`;
}

export function signInPage(problem?: string, name?: string): Html {
  return layout(
    "Sign in to Notes",
    html`<main class="entrance">
      <h1><img src="/static/icon.svg" alt=""> Notes</h1>
      <p class="quiet">Write in one window, and read it in all the others.</p>
      <form class="card" method="post" action="/sign-in">
        ${problem && html`<p role="alert">${problem}</p>`}
        <label>Name <input name="name" value="${name}" autocomplete="username" maxlength="32" required autofocus></label>
        <label>
          Password <input name="password" type="password" autocomplete="current-password" minlength="8" required>
        </label>
        <button class="primary">Sign in</button>
        <button formaction="/sign-up">Create an account</button>
      </form>
    </main>`,
  );
}

export function homePage(name: string, notes: Note[]): Html {
  return layout(
    "Notes",
    html`<header>
        <h1><img src="/static/icon.svg" alt=""> Notes</h1>
        <span role="status" class="quiet"></span>
        <form method="post" action="/sign-out">${name} <button>Sign out</button></form>
      </header>
      <main>
        <form id="compose" class="card" method="post" action="/notes" enctype="multipart/form-data">
          <textarea name="text" aria-label="Note" placeholder="Write a note…" rows="3" maxlength="5000" required></textarea>
          <p role="alert" hidden></p>
          <footer>
            <input name="attachment" type="file" aria-label="Attachment">
            <button class="primary">Add note</button>
          </footer>
        </form>
        <section id="notes" aria-label="Your notes">${noteList(notes)}</section>
      </main>
      <script type="module" src="/static/notes.js"></script>`,
  );
}

export function noteList(notes: Note[]): Html {
  return notes.length === 0 ? html`<p class="empty quiet">No notes yet.</p>` : html`${notes.map(noteCard)}`;
}

function noteCard({ id, text, filename, size, written }: Note): Html {
  const time = written.toISOString();
  return html`<article class="card">
    <p>${text}</p>
    <footer class="quiet">
      <time datetime="${time}">${time.slice(0, 16).replace("T", " ")} UTC</time>
      ${size !== null && html`<span><a href="/notes/${id}/attachment">${filename}</a> ${Math.ceil(size / 1000)} kB</span>`}
      <form method="post" action="/notes/${id}/delete"><button>Delete</button></form>
    </footer>
  </article>`;
}
