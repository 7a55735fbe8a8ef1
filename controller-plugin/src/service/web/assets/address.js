// Keeps the present view in the URL's fragment, as in `#network=NAME` or `#view=drain&link=NAME`.
// A view can therefore be shared, and the browser's Back button leaves it.

export const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const href = (address) => `#${new URLSearchParams(address)}`;

export function go(address) {
  location.hash = href(address);
}
