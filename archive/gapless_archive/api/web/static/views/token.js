// Asks for a token.

import { token } from "../api.js";
import { h } from "../dom.js";

export function tokenView(refused, done) {
  const input = h("input", {
    id: "token",
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "current-password",
    pattern: "[ -~]+",
    title: "A token has only printable ASCII characters.",
  });
  const lasting = h("input", { type: "checkbox" });
  const onsubmit = (event) => {
    event.preventDefault();
    token.set(input.value.trim(), lasting.checked);
    done();
  };
  const form = h(
    "form.card.token",
    { onsubmit },
    h("h1", "This archive needs a token"),
    h("p.dim", "The read token is enough: this page changes nothing."),
    h("label", { for: "token" }, "Token"),
    input,
    refused && h("p.fault.toned", { role: "alert" }, "That token is not valid."),
    h("label.check", lasting, "Remember it in this browser"),
    h("button.primary", "Continue"),
  );
  return { title: "Token", contents: [form] };
}
