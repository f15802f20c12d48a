export { agree, fromSecret, type KeyPair } from "../../protocol/crypto/X25519.ts"
