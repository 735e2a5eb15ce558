// Several channels on one time axis.

import { h } from "../dom.js";
import { finder } from "../finder.js";
import { address, empty, remember } from "../parts.js";
import { MAX_CHANNELS, plotPanel } from "../plot/panel.js";

export function plotView(parameters, signal) {
  const named = [...new Set(parameters.getAll("channel"))];
  const channels = named.slice(0, MAX_CHANNELS);
  let view = {};
  const changed = (now) => remember("plot", { channel: channels, ...(view = now) });
  const reopen = (names) => (location.hash = address("plot", { channel: [...new Set(names)], ...view }));
  const remove = (channel) => reopen(channels.filter((other) => other !== channel));

  const adder = finder("addable", "Add a channel", (channel) => reopen([...channels, channel]));
  adder.querySelector("input").toggleAttribute("autofocus", !channels.length);
  const omitted = named.length > channels.length ? ` ${named.length - channels.length} more are left out.` : "";
  const full = h("span.dim", `A plot holds ${MAX_CHANNELS} channels.${omitted}`);
  const plot = channels.length
    ? plotPanel({ channels, parameters, signal, changed, remove })
    : h("section.card", empty("Add a channel to plot it."));
  return {
    title: "Plot",
    contents: [h("div.title", h("h1", "Plot"), channels.length < MAX_CHANNELS ? adder : full), plot],
  };
}
