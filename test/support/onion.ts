/** Made-up onion services, for the tests of their checks. */
import * as Either from "effect/Either"
import * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import * as X25519 from "../../src/protocol/crypto/X25519.ts"
import * as Blinding from "../../src/protocol/onion/Blinding.ts"
import type { NamedRelay } from "../../src/protocol/onion/Introduction.ts"
import type { Timing } from "../../src/protocol/onion/Period.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { HOUR, right } from "./relays.ts"
import { rngOf, suite } from "./suites.ts"

export const left = <E>(result: Either.Either<unknown, E>) => right(Either.flip(result))

/** A copy with one bit changed. A negative position counts from the end. */
export const flipped = (bytes: Uint8Array, at: number) => {
  const copy = Bytes.copy(bytes)
  copy[(at + copy.length) % copy.length]! ^= 1
  return copy
}

export const timingAt = (
  validAfter: number,
  header: Partial<Timing["header"]> = {},
  testing = false,
): Timing => ({
  header: {
    validAfter,
    freshUntil: validAfter + HOUR,
    sharedRandPrevious: undefined,
    sharedRandCurrent: undefined,
    ...header,
  },
  params: Params.defaults,
  testing,
})

export const signingKey = (name: string) => Ed25519.fromSeed(rngOf(name)(32))
export const agreementKey = (name: string) => X25519.fromSecret(suite, rngOf(name)(32))

export const blindedOf = (name: string, number = 20_000) =>
  Blinding.blindSecret(suite, signingKey(name), { number, minutes: 1440 })

export const namedRelay = (address = "20.0.0.1"): NamedRelay => ({
  linkSpecifiers: [
    { _tag: "Ipv4", address, port: 9001 },
    { _tag: "RsaIdentity", identity: new Uint8Array(20).fill(7) },
  ],
  ntorKey: agreementKey("ntor").publicKey,
})

export const pointOf = (name: string) => ({
  ...namedRelay(),
  authKey: signingKey(`auth ${name}`).publicKey,
  encryptionKey: agreementKey(`encryption ${name}`).publicKey,
})
