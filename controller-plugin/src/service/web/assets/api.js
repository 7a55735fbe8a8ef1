// Calls the controller. The `.proto` files describe the methods and their messages.

// The controller's answer that it will not do what was asked. Any other error leaves open whether
// the call took effect.
export class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

const TIMEOUT_MS = 60_000;
let clockOffsetMs = 0;

// Returns the controller's time in microseconds, because the browser's clock may differ from it.
export const now = () => 1000 * (Date.now() + clockOffsetMs);

async function request(path, options) {
  let response, text;
  try {
    response = await fetch(path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
    text = await response.text();
  } catch {
    throw new Error("the controller does not answer");
  }
  // The Date header is rounded down to a second.
  const date = Date.parse(response.headers.get("Date"));
  if (date) clockOffsetMs = date + 500 - Date.now();
  if (response.ok) return JSON.parse(text);
  const isJson = response.headers.get("Content-Type")?.includes("json");
  const message = (isJson ? JSON.parse(text).message : text) || `the controller answered ${response.status}`;
  throw response.status < 500 ? new Refusal(message, response.status) : new Error(message);
}

// Calls a method of the Controller service. A change is recorded in the history with its `note`.
export function call(method, message = {}, note = "") {
  const query = note && `?note=${encodeURIComponent(note)}`;
  return request(`v1/rpc/${method}${query}`, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(message) });
}

// Calls a method whose answer is costly and changes slowly, and reuses the answer for a while.
const answers = new Map();
export function callCached(seconds, method, message, key = JSON.stringify(message)) {
  const name = `${method} ${key}`;
  if (!answers.has(name)) {
    const answer = call(method, message);
    const forget = () => answers.get(name) === answer && answers.delete(name);
    answer.then(() => setTimeout(forget, 1000 * seconds), forget);
    answers.set(name, answer);
  }
  return answers.get(name);
}

export const forgetAnswers = () => answers.clear();

// Returns the summary of the whole network that state.rs builds.
export const summary = (parameters) => request(`api/state?${new URLSearchParams(parameters)}`);

// Turns the answer that something does not exist into null.
export const unlessMissing = (answer) => answer.catch((error) => (error.status === 404 ? null : Promise.reject(error)));
