// Light or dark: as the system has it, unless the user has chosen.

const KEY = "gapless.theme";
const system = matchMedia("(prefers-color-scheme: dark)");

export function followTheme(button) {
  const ofSystem = () => (system.matches ? "dark" : "light");
  const other = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");

  function apply() {
    document.documentElement.dataset.theme = localStorage.getItem(KEY) ?? ofSystem();
    button.textContent = other() === "dark" ? "Dark" : "Light";
    button.setAttribute("aria-label", `Use the ${other()} theme`);
    dispatchEvent(new Event("theme"));
  }

  button.addEventListener("click", () => {
    if (other() === ofSystem()) localStorage.removeItem(KEY);
    else localStorage.setItem(KEY, other());
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}

/** A canvas cannot use the style sheet's variables, so it looks them up as it draws. */
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
