// Shows the view that the address names. All of a view's state is in the address, so any view can be shared.

import { token } from "./api.js";
import { finder } from "./finder.js";
import { address, empty } from "./parts.js";
import { latest } from "./poll.js";
import { followTheme } from "./theme.js";
import { channelView } from "./views/channel.js";
import { channelsView } from "./views/channels.js";
import { overviewView } from "./views/overview.js";
import { plotView } from "./views/plot.js";
import { reportsView } from "./views/reports.js";
import { tokenView } from "./views/token.js";

// Each takes the address's parameters and a signal that ends it, and returns its title and its contents.
const VIEWS = new Map([
  ["", overviewView],
  ["channels", channelsView],
  ["channel", channelView],
  ["plot", plotView],
  ["reports", reportsView],
]);

const main = document.querySelector("main");
const forget = document.getElementById("forget");
const nextView = latest();

function show({ title, contents }) {
  document.title = `${title} · Gapless`;
  forget.hidden = !token.get();
  main.replaceChildren(...contents);
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
}

function route() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const view = VIEWS.get(path) ?? (() => ({ title: "Not found", contents: [empty("There is no such page.")] }));
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.hash === address(path === "channel" ? "channels" : path) ? "page" : null;
  }
  show(view(new URLSearchParams(query), nextView()));
}

function open(hash) {
  if (hash === location.hash) route();
  else location.hash = hash;
}

addEventListener("hashchange", route);
addEventListener("unauthorized", () => {
  const refused = Boolean(token.get());
  token.forget();
  nextView();
  show(tokenView(refused, route));
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches?.("input, select")) return;
  event.preventDefault();
  document.querySelector("#finder input").focus();
});
forget.addEventListener("click", () => {
  token.forget();
  route();
});

followTheme(document.getElementById("theme"));
const box = finder("found", "Find a channel", (name) => open(address("channel", { name })));
document.getElementById("finder").append(box);
route();
