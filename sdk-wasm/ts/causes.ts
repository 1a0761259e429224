// Says why a socket failed, as far as the platform shows it.

/** Node's errors, by code or message, and what each means. */
const KNOWN: [RegExp, string][] = [
  [
    /WRONG_VERSION_NUMBER|PACKET_LENGTH|EPROTO|before secure TLS/i,
    "the port does not speak TLS. Check it, or use ws://.",
  ],
  [/ALTNAME/, "its TLS certificate is for another name. Check the URL."],
  [
    /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/,
    "its TLS certificate is not trusted. Renew it, or name its issuer in NODE_EXTRA_CA_CERTS.",
  ],
  [/ECONNREFUSED/, "nothing listens there. Check the port, and that the server runs."],
  [/ENOTFOUND|EAI_AGAIN/, "its name does not resolve. Check the URL, and the network."],
  [/server response: 5/, "the server, or a proxy before it, is not ready. Try again later."],
  [/server response/, "something answers there, but not with a WebSocket. Check the URL's path, and any proxy."],
  [
    /ECONNRESET|Parse Error/,
    "the connection was cut. Check the network. If it never worked, the port may want you to use wss://.",
  ],
];
const LOCAL_HOST =
  /^(localhost$|127\.|10\.|192\.168\.|169\.254\.|172\.(1[6-9]|2\d|3[01])\.|\[(::1\]|f[cde]))|\.local(host)?$/;
/** Chrome has split the first into the other two. */
const LOCAL_PERMISSIONS = ["local-network-access", "local-network", "loopback-network"];
const ALLOW_LOCAL = "Allow local network access in the site's settings, or serve it at a public address.";

export class Causes {
  /** The platform's error behind each of the last sentences. */
  #errors = new Map<string, Error>();
  #permissions: PermissionStatus[] = [];

  constructor() {
    for (const name of LOCAL_PERMISSIONS) {
      globalThis.navigator?.permissions
        ?.query({ name: name as PermissionName })
        .then((status) => this.#permissions.push(status))
        .catch(() => {});
    }
  }

  /** `failure` is the socket's error event, or what its constructor threw. Gives the end of a sentence. */
  explain(url: string, failure: { error?: unknown; message?: unknown }): string {
    const error = (failure.error ?? failure) as { code?: unknown; message?: unknown };
    const detail = typeof error.message === "string" ? `${String(error.code ?? "")} ${error.message}`.trim() : "";
    const { origin } = new URL(url);
    const meaning = KNOWN.find(([pattern]) => pattern.test(detail))?.[1] ?? this.#inBrowser(url, detail);
    const sentence = `at ${origin}, ${meaning}`;
    if (this.#errors.size >= 8) this.#errors.clear();
    this.#errors.set(sentence, detail ? (error as Error) : new Error(`The WebSocket to ${origin} failed.`));
    return sentence;
  }

  /** The platform's error, if `message` is about a failed socket. */
  behind(message: string): Error | undefined {
    return [...this.#errors].find(([sentence]) => message.includes(sentence))?.[1];
  }

  /** Browsers hide the cause from the page, so this goes by the circumstances. */
  #inBrowser(url: string, detail: string): string {
    const { protocol, hostname } = new URL(url);
    const page = globalThis.location;
    if (detail) {
      const isMixed = protocol === "ws:" && page?.protocol === "https:";
      return isMixed ? "a page from https:// may not use ws://. Use wss://." : `the socket failed (${detail}).`;
    }
    if (globalThis.navigator?.onLine === false) return "the device is offline.";
    const isBarred = this.#permissions.some(({ state }) => state !== "granted");
    if (isBarred && LOCAL_HOST.test(hostname) && !LOCAL_HOST.test(page?.hostname ?? "localhost")) {
      return `the browser may be keeping this site from the local network. ${ALLOW_LOCAL}`;
    }
    const denied = this.#permissions.some(({ state }) => state === "denied") ? ` If it is local: ${ALLOW_LOCAL}` : "";
    return `the browser does not say why. Its console does: check the URL, the TLS certificate and connect-src.${denied}`;
  }
}
