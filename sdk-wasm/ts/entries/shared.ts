export { type ErrorCode, WedgeError } from "../error.js";
export { indexedDbStorage } from "../storage/indexed-db.js";
export { type Storage, type StorageChange, memoryStorage } from "../storage/storage.js";
export type * from "../types.js";
