// Builds the page's elements. A string always becomes a text node, so users' text stays text.

export type Tone = "one" | "two" | "bad" | "";
type Child = Node | string;

export const byId = <T extends Element = HTMLElement>(id: string): T => document.querySelector<T>(`#${id}`)!;

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className = "",
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

export function button(label: string, press: () => unknown): HTMLButtonElement {
  const element = html("button", "plain", label);
  element.addEventListener("click", press);
  return element;
}

/** All of a value, in a box that scrolls if it is long. */
export function wholeValue(value: Uint8Array): HTMLElement {
  const box = html("span", "whole", new TextDecoder().decode(value));
  return Object.assign(box, { tabIndex: 0, role: "group", ariaLabel: "The whole value" });
}

export function svg(tag: string, attributes: Record<string, string | number>, ...children: Child[]): SVGElement {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** Leaves equal text alone, so that screen readers do not repeat it. */
export function setText(id: string, text: string): void {
  const element = byId(id);
  if (element.textContent !== text) element.textContent = text;
}

export function setNote(id: string, tone: Tone, ...children: Child[]): void {
  Object.assign(byId(id), { className: `note ${tone}` }).replaceChildren(...children);
}

export function fill(bar: HTMLElement, share: number): HTMLElement {
  bar.style.setProperty("--share", String(Math.min(1, share || 0)));
  return bar;
}

export function onSubmit(id: string, submit: () => unknown): void {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
}

/** For the file input `id`, and the drop zone around it. */
export function onFiles(id: string, take: (files: File[]) => unknown): void {
  const [input, zone] = [byId<HTMLInputElement>(id), byId(`${id}-drop`)];
  input.addEventListener("change", () => {
    take([...(input.files ?? [])]);
    input.value = "";
  });
  for (const name of ["dragover", "dragleave", "drop"] as const) {
    zone.addEventListener(name, (event) => {
      event.preventDefault();
      zone.classList.toggle("over", name === "dragover");
      if (name === "drop") take([...(event.dataTransfer?.files ?? [])]);
    });
  }
}
