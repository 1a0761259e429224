// Serves the app, books parcels, and issues tokens. The app's reads and writes never pass through here.
import { randomBytes, randomInt } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname } from "node:path";
import { json } from "node:stream/consumers";
import { connect } from "wedgechain";
import { courierToken, customerToken, depotToken } from "./tokens.mjs";

const { WEDGE_CLOUD: cloud = "", WEDGE_CLOUD_KEY: cloudKey = "", PORT = "8081" } = process.env;
const [NAME, ID] = [/^[a-z]{1,20}$/, /^[0-9a-z]{21}$/];
const CONTENTS = ["Books", "A desk lamp", "Running shoes", "Coffee beans", "A bicycle bell"];
/** @type {Record<string, string>} */
const TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css" };

const db = await connect({ cloud, cloudKey, token: depotToken });

/** An id starts with the time, so keys sort by age. The rest is random, since knowing it lets a customer in. */
async function book() {
  const id = Date.now().toString(36).padStart(9, "0") + randomBytes(6).toString("hex");
  const parcel = { contents: CONTENTS[randomInt(CONTENTS.length)], to: `Locker ${randomInt(1, 40)}` };
  await db.put(`parcel/${id}`, JSON.stringify(parcel));
  return { id };
}

/** Your own sign-in goes here. This one believes whoever asks. @param {{ courier?: unknown, parcel?: unknown }} user */
async function signIn({ courier, parcel }) {
  if (typeof courier === "string" && NAME.test(courier)) return { token: await courierToken(courier) };
  if (typeof parcel !== "string" || !ID.test(parcel)) throw new Error("Give a courier's name, or a parcel's id.");
  const claim = (await db.get(`claim/${parcel}`)).text();
  return { token: await customerToken(parcel, claim?.match(NAME)?.[0]) };
}

/** @param {import("node:http").IncomingMessage} request @returns {Promise<[type: string, body: string | Buffer]>} */
async function answer(request) {
  const { pathname } = new URL(String(request.url), "http://app");
  if (request.method === "POST") {
    if (request.headers["content-type"] !== "application/json" || !(Number(request.headers["content-length"]) < 1000))
      throw new Error("Send a little JSON.");
    const body = Object(await json(request));
    if (pathname === "/api/token") return ["application/json", JSON.stringify(await signIn(body))];
    if (pathname === "/api/parcels") return ["application/json", JSON.stringify(await book())];
  }
  const file = /^\/(assets\/[\w-]+\.\w+|offline\.js)$/.test(pathname) ? pathname : "/index.html";
  return [TYPES[extname(file)] ?? "text/plain", await readFile(new URL(`../dist${file}`, import.meta.url))];
}

if ((await db.scan({ prefix: "parcel/", limit: 1 }).next()).done) for (let count = 0; count < 4; count++) await book();

const server = createServer(async (request, response) => {
  try {
    const [type, body] = await answer(request);
    response.writeHead(200, { "content-type": type }).end(body);
  } catch (error) {
    response.writeHead(400, { "content-type": "text/plain" }).end(/** @type {Error} */ (error).message);
  }
});
server.listen(Number(PORT), "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`Parcels  http://127.0.0.1:${port}/`);
});
