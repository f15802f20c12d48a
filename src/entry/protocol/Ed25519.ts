export { fromExpanded, fromSeed, type KeyPair, sign } from "../../protocol/crypto/Ed25519.ts"
