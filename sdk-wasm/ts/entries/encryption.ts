export { type EncryptedClient, type EncryptedOutboxEntry, encrypted } from "../encryption/client.js";
export { type Key, type Keys, generateKey } from "../encryption/keyring.js";
