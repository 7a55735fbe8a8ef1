// Runs a form in two steps: a preview, which changes nothing, and then the change.
//
// A form's design has a `title`, the `subject` that it changes, its `fields`, the text of its
// `action`, the address to go `back` to, and a function `plan` of the fields' values. A plan has:
//
// - `content` and `focus`, which are the preview and its picture on the map.
// - `basis`, the facts that the user agrees to. The form plans again just before the change, and
//   stops if they differ, so that nobody confirms a preview that is out of date.
// - `commit`, which makes the change with a note. It returns the `address` to show next, and a
//   `text` about the outcome.

import { Refusal } from "../api.js";
import { make, update, withAttributes } from "../dom.js";
import { heading } from "../parts.js";
import { FieldError, input, labelled } from "./fields.js";

const MAX_NOTE_BYTES = 1000;

const button = (text, className, onclick) => Object.assign(make("button", className, text), { type: onclick ? "button" : "submit", onclick });

const sentence = (text) => (/[.?]$/.test(text) ? text : `${text}.`);

export class Form {
  #design; #previewed; #closed; #element; #plan; #isBusy = false; #edits = 0;
  #problem = withAttributes(make("p", "problem"), { role: "alert" });
  #preview = withAttributes(make("div", "preview"), { "aria-live": "polite" });
  #confirm;

  // The form calls `previewed` when its focus changes, and `closed` with its outcome when it ends.
  constructor(design, previewed, closed) {
    [this.#design, this.#previewed, this.#closed] = [design, previewed, closed];
    this.#confirm = button(design.action, design.isDestructive ? "destructive" : "main", () => this.#run(() => this.#commit()));
    this.#confirm.id = "confirm";
    this.#confirm.disabled = true;
    this.#element = make("form", "",
      heading(design.subject ? design.title : "", design.subject ?? design.title),
      design.fields,
      labelled("Note for the history (optional)", input("note", { spellcheck: true })),
      make("p", "actions", button("Preview", ""), this.#confirm, button("Cancel", "plain", () => this.#isBusy || closed({ address: design.back }))),
      this.#problem, this.#preview);
    // The Enter key only ever previews.
    this.#element.onsubmit = (event) => {
      event.preventDefault();
      this.#run(() => this.#replan());
    };
    this.#element.oninput = ({ target }) => target.name !== "note" && this.#edited();
  }

  get title() {
    return [this.#design.title, this.#design.subject].filter(Boolean).join(" ");
  }

  get focus() {
    return this.#plan?.focus ?? this.#design.focus?.(this.#values());
  }

  open(parent) {
    parent.replaceChildren(this.#element);
    this.#element.elements[0].focus();
    if (this.#plan || this.#design.previewsAtOnce) this.#element.requestSubmit();
  }

  // Takes a click on the map.
  pick(picked) {
    if (this.#design.pick?.(picked, this.#element.elements)) this.#edited();
  }

  #values() {
    return Object.fromEntries(new FormData(this.#element));
  }

  #edited() {
    this.#edits += 1;
    this.#show(null);
  }

  #show(plan) {
    this.#plan = plan;
    update(this.#preview, plan && [make("h3", "", "Preview"), plan.content]);
    // A disabled button cannot keep the keyboard's focus.
    if (!plan && document.activeElement === this.#confirm) this.#confirm.previousSibling.focus();
    this.#confirm.disabled = !plan;
    this.#previewed();
  }

  // Runs one step at a time, and shows its error. The fields keep what was typed.
  async #run(step) {
    if (this.#isBusy) return;
    this.#isBusy = true;
    this.#element.setAttribute("aria-busy", true);
    this.#element.querySelector("[aria-invalid]")?.removeAttribute("aria-invalid");
    update(this.#problem);
    try {
      await step();
    } catch (error) {
      if (error.field !== "note") this.#show(null);
      update(this.#problem, sentence(error.message));
      const field = error.field && this.#element.elements.namedItem(error.field);
      if (field) withAttributes(field, { "aria-invalid": true }).focus();
    }
    this.#isBusy = false;
    this.#element.removeAttribute("aria-busy");
  }

  // A plan is dropped if a field was edited while it was being made.
  async #replan() {
    const edits = this.#edits;
    const plan = await this.#design.plan(this.#values());
    this.#show(edits === this.#edits ? plan : null);
  }

  async #commit() {
    const note = this.#values().note.trim();
    if (new TextEncoder().encode(note).length > MAX_NOTE_BYTES) throw new FieldError("note", `A note may have up to ${MAX_NOTE_BYTES} bytes.`);
    const agreed = JSON.stringify(this.#plan.basis);
    await this.#replan();
    if (!this.#plan) return;
    if (JSON.stringify(this.#plan.basis) !== agreed) {
      update(this.#problem, "Nothing was done, because something has changed since the preview. Check the new preview, and confirm again.");
      return;
    }
    const outcome = await this.#plan.commit(note).catch((error) => {
      throw error instanceof Refusal ? error : new Error(`It is not known whether the change was made: ${sentence(error.message)} Preview again to see.`);
    });
    this.#closed(outcome);
  }
}
