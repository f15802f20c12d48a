/** The MAC and the cipher of the onion-service protocol (rend-spec §0.3). */
import * as Bytes from "../../spec/Bytes.ts"
import type { Suite } from "../crypto/Suite.ts"

/** SHA3-256 over the key's length, the key and the message. */
export const mac = (suite: Suite, key: Uint8Array, ...message: ReadonlyArray<Uint8Array>): Uint8Array =>
  suite.sha3_256(Bytes.fromUint64(key.length), key, ...message)

/** Encrypts or decrypts with AES-256 in counter mode, into new bytes. */
export const crypt = (suite: Suite, key: Uint8Array, input: Uint8Array, iv?: Uint8Array): Uint8Array => {
  const output = Bytes.copy(input)
  suite.aesCtr(key, iv).apply(output)
  return output
}
