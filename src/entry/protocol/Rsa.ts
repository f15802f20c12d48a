export {
  decodePrivateKey,
  decodePublicKey,
  generate,
  type KeyPair,
  type PublicKey,
  sign,
  verify,
} from "../../protocol/crypto/Rsa.ts"
