/**
 * CREATE_FAST (tor-spec §5.1.5): each side sends 20 random bytes, and the keys are derived from both. It uses
 * no public key, so it works before the client has a directory. Only the link's TLS protects it, so it serves
 * one-hop directory circuits alone.
 */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import { kdfTor } from "../crypto/Kdf.ts"
import type { Suite } from "../crypto/Suite.ts"
import { reject } from "../Rejection.ts"
import { type Agreed, type Answered, type Begun, keyMaterialLength } from "./Exchange.ts"

const derive = (suite: Suite, x: Uint8Array, y: Uint8Array): Agreed & { readonly proof: Uint8Array } => {
  const stream = kdfTor(suite, Bytes.concat([x, y]), keyMaterialLength("tor1"))
  // KDF-TOR gives KH first; the others give it last.
  const proof = stream.subarray(0, 20)
  return { proof, keyMaterial: Redacted.make(Bytes.concat([stream.subarray(20), proof])) }
}

/** The client's side, from 20 random bytes. */
export const begin = (suite: Suite, x: Uint8Array): Begun => ({
  request: x,
  finish: (reply) => {
    const { keyMaterial, proof } = derive(suite, x, reply.subarray(0, 20))
    return Bytes.equal(proof, reply.subarray(20))
      ? Either.right({ keyMaterial })
      : reject("the CREATED_FAST does not prove the keys")
  },
})

/** The relay's side, from the client's 20 bytes and 20 random ones. */
export const answer = (suite: Suite, x: Uint8Array, y: Uint8Array): Answered => {
  const { keyMaterial, proof } = derive(suite, x, y)
  return { keyMaterial, reply: Bytes.concat([y, proof]) }
}
