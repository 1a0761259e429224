// A client written from docs/protocol.md alone, to send what the SDK never would.
import { createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { on, once } from "node:events";
import WebSocket from "ws";

export const bytes = (...parts) =>
  Buffer.concat(parts.map((part) => Buffer.from(typeof part === "number" ? [part] : part)));
export const hex = (text) => Buffer.from(text, "hex");
export const u16 = (number) => u64(number).subarray(0, 2);
export const u32 = (number) => u64(number).subarray(0, 4);
export const u64 = (number) => Buffer.from(new BigUint64Array([BigInt(number)]).buffer);
export const sha256 = (...parts) =>
  createHash("sha256")
    .update(bytes(...parts))
    .digest();
const string = (text) => bytes(u32(text.length), text);

const digestOf = ({ cloudKey, partition = "main" }, tag, body) =>
  sha256(5, string(tag), sha256(6, hex(cloudKey), string(partition)), body);

const DENIALS = ["malformed", "too large", "unauthorized", "unavailable"];
export const hello = (versions = [1, 1], nonce = randomBytes(16)) =>
  bytes("WDGC", u16(versions[0]), u16(versions[1]), nonce);

export async function dial(url) {
  const socket = new WebSocket(url, { perMessageDeflate: false });
  const messages = on(socket, "message", { close: ["close"] });
  socket.on("error", () => {});
  await once(socket, "open");
  const next = async () => (await messages.next().catch(() => ({}))).value?.[0];
  return {
    socket,
    send: (...parts) => socket.send(bytes(...parts)),
    /** The next message, or `undefined` once the link is closed. */
    next,
    /** Skips to the server's denial, and gives it as "code: reason". */
    async denial() {
      for (let message; (message = await next());)
        if (message[0] === 2) return `${DENIALS[message[1]]}: ${message.subarray(6)}`;
      return "closed without a denial";
    },
  };
}

export class RawClient {
  #keys = generateKeyPairSync("ed25519");
  key = this.#keys.publicKey.export({ format: "der", type: "spki" }).subarray(-32);

  constructor(stack, token = stack.connection.token) {
    this.stack = stack;
    this.scope = { cloudKey: stack.connection.cloudKey, partition: token.split(".")[1] };
    this.secret = hex(token.split(".")[2]);
  }

  sign(tag, body) {
    return sign(null, digestOf(this.scope, tag, body), this.#keys.privateKey);
  }

  async login(url, role, serverKey, credential) {
    const [link, nonce] = [await dial(url), randomBytes(16)];
    link.send(hello([1, 1], nonce));
    const transcript = bytes(0, u16(1), role, hex(serverKey), nonce, (await link.next()).subarray(3, 19));
    link.send(this.key, this.sign("wedgechain/handshake/1", transcript), credential, 0);
    return link;
  }

  /** Enrols, and gives the link after the cloud's news. */
  async toCloud() {
    const link = await this.login(
      `ws://127.0.0.1:${this.stack.cloud.port}/v1/partitions/${this.scope.partition}`,
      0,
      this.scope.cloudKey,
      bytes(1, this.secret),
    );
    this.certificate = (await link.next()).subarray(1);
    await link.next();
    return link;
  }

  /** The link's first message is the edge's welcome, or its denial. */
  async toEdge(name = "edge") {
    if (!this.certificate) (await this.toCloud()).socket.close();
    return this.login(
      `ws://127.0.0.1:${this.stack.edges.get(name).port}/v1/edge`,
      1,
      this.stack.keyOf(name),
      bytes(0, this.certificate),
    );
  }

  /** The message for a write of one short add, as the first of a new session. */
  add(entry, { signed = true } = {}) {
    const salt = randomBytes(16);
    const leaf = sha256(0, 0, 0, 0, entry.length, sha256(2, salt, entry));
    const write = bytes(this.key, randomBytes(16), u64(0), u64(1), leaf, u64(0), u64(2 ** 53));
    return bytes(
      1,
      u32(1),
      write,
      signed ? this.sign("wedgechain/write/1", write) : Buffer.alloc(64),
      u32(1),
      0,
      0,
      salt,
      entry.length,
      entry,
    );
  }
}

/** The message for a get of a short key in term 1. */
export const get = (id, key) => bytes(2, u32(id), u32(1), Buffer.alloc(40), 0, key.length, key, 0, 0);

const REFUSALS = ["invalid", "too large", "read-only", "not serving", "busy", "backlog", "storage"];
/** The refusal in an edge's reply to a read or a write, if it is one. */
export const refusalIn = (reply) => (reply[5] === 0 ? REFUSALS[reply[6]] : undefined);
