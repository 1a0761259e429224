// A service worker, so that the page itself loads without a network. The data is the client's business.
const PATIENCE_MS = 3000;

async function remember(request) {
  const response = await fetch(request);
  if (response.ok) await (await caches.open("parcels")).put(request, response.clone());
  return response;
}

async function rememberAll() {
  const page = await (await remember("/")).text();
  await Promise.all(Array.from(page.matchAll(/"(\/assets\/[^"]+)"/g), (found) => remember(found[1])));
}

/** From the network, unless that fails or is slow, and there is a copy. */
async function answer(url) {
  const copy = await caches.match(url, { ignoreSearch: true });
  if (!copy) return remember(url);
  const late = new Promise((resolve) => setTimeout(resolve, PATIENCE_MS, copy));
  return Promise.race([remember(url).catch(() => copy), late]);
}

addEventListener("install", (event) => event.waitUntil(rememberAll()));
addEventListener("fetch", (event) => {
  if (event.request.method === "GET") event.respondWith(answer(event.request.url));
});
