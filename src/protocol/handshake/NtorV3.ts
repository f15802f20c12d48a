/**
 * The ntor-v3 handshake (proposal 332): ntor with an encrypted message each way. The two ends negotiate
 * extensions in those, such as congestion control, and the hops between can neither read nor change them. The
 * client's message is encrypted to the onion key alone, so it lacks forward secrecy. Names are as in
 * `Ntor.ts`.
 */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import { NtorV3Reply, NtorV3Request } from "../../spec/Handshake.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import type { CipherName } from "../relay-crypto/RelayCipher.ts"
import { type Agreed, type Answered, type Begun, keyMaterialLength } from "./Exchange.ts"

const PROTOID = Bytes.fromUtf8("ntor3-curve25519-sha3_256-1")
const label = (suffix: string): Uint8Array => Bytes.concat([PROTOID, Bytes.fromUtf8(suffix)])
const encap = (bytes: Uint8Array): Uint8Array => Bytes.concat([Bytes.fromUint64(bytes.length), bytes])
const tweak = (suffix: string): Uint8Array => encap(label(suffix))

const crypt = (suite: Suite, key: Uint8Array, message: Uint8Array): Uint8Array => {
  const result = Bytes.copy(message)
  suite.aesCtr(key).apply(result)
  return result
}

/** What both sides know once the request is made. */
interface Opening {
  readonly ID: Uint8Array
  readonly B: Uint8Array
  readonly X: Uint8Array
  readonly xb: Uint8Array
  readonly verification: Uint8Array
}

const requestKeys = (suite: Suite, { B, ID, verification, X, xb }: Opening) => {
  const secret_input_phase1 = Bytes.concat([xb, ID, X, B, PROTOID, encap(verification)])
  const keys = suite.shake256(64, tweak(":kdf_phase1"), secret_input_phase1)
  return {
    key: keys.subarray(0, 32),
    macOf: (encrypted: Uint8Array) =>
      suite.sha3_256(tweak(":msg_mac"), encap(keys.subarray(32)), ID, B, X, encrypted),
  }
}

const replyKeys = (
  suite: Suite,
  { B, ID, verification, X, xb }: Opening,
  Y: Uint8Array,
  xy: Uint8Array,
  cipher: CipherName,
) => {
  const secret_input = Bytes.concat([xy, xb, ID, B, X, Y, PROTOID, encap(verification)])
  const verify = suite.sha3_256(tweak(":verify"), secret_input)
  const ntor_key_seed = suite.sha3_256(tweak(":key_seed"), secret_input)
  const stream = suite.shake256(32 + keyMaterialLength(cipher), tweak(":kdf_final"), ntor_key_seed)
  return {
    key: stream.subarray(0, 32),
    keyMaterial: Redacted.make(stream.subarray(32)),
    authOf: (mac: Uint8Array, encrypted: Uint8Array) =>
      suite.sha3_256(tweak(":auth_final"), verify, ID, B, Y, X, mac, encap(encrypted), label("Server")),
  }
}

const agree = (suite: Suite, own: X25519.KeyPair, peer: Uint8Array): Either.Either<Uint8Array, Rejection> => {
  const shared = X25519.agree(suite, own, peer)
  return shared ? Either.right(shared) : reject("an ntor-v3 key is degenerate")
}

/** The client's side, from 32 random bytes. It derives the keys of `cipher`, and fails if the relay's key is degenerate. */
export const begin = (
  suite: Suite,
  relay: { readonly ed25519Identity: Uint8Array; readonly ntorKey: Uint8Array },
  { message, verification }: { readonly message: Uint8Array; readonly verification: Uint8Array },
  random: Uint8Array,
  cipher: CipherName = "tor1",
): Either.Either<Begun<Agreed & { readonly message: Uint8Array }>, Rejection> => {
  const x = X25519.fromSecret(suite, random)
  return Either.map(agree(suite, x, relay.ntorKey), (xb) => {
    const opening = { ID: relay.ed25519Identity, B: relay.ntorKey, X: x.publicKey, xb, verification }
    const first = requestKeys(suite, opening)
    const encrypted = crypt(suite, first.key, message)
    const mac = first.macOf(encrypted)
    return {
      request: bytesOf(NtorV3Request, {
        ed25519Identity: opening.ID,
        ntorKey: opening.B,
        clientKey: opening.X,
        encrypted,
        mac,
      }),
      finish: (bytes) =>
        Either.gen(function* () {
          const reply = yield* decoded(NtorV3Reply.decode(bytes))
          const { authOf, key, keyMaterial } = replyKeys(
            suite,
            opening,
            reply.serverKey,
            yield* agree(suite, x, reply.serverKey),
            cipher,
          )
          yield* ensure(
            Bytes.equal(authOf(mac, reply.encrypted), reply.auth),
            "the ntor-v3 reply is not from the holder of the relay's key",
          )
          return { keyMaterial, message: crypt(suite, key, reply.encrypted) }
        }),
    }
  })
}

/** An authentic request, waiting for the relay's message. */
export interface Opened {
  readonly message: Uint8Array
  /** Answers, from 32 random bytes, and derives the keys of `cipher`: by default, the original. */
  readonly answer: (
    message: Uint8Array,
    random: Uint8Array,
    cipher?: CipherName,
  ) => Either.Either<Answered, Rejection>
}

/** The relay's side. */
export const open = (
  suite: Suite,
  own: { readonly ed25519Identity: Uint8Array; readonly ntorKeys: ReadonlyArray<X25519.KeyPair> },
  verification: Uint8Array,
  bytes: Uint8Array,
): Either.Either<Opened, Rejection> =>
  Either.gen(function* () {
    const {
      clientKey: X,
      ed25519Identity: ID,
      encrypted,
      mac,
      ntorKey: B,
    } = yield* decoded(NtorV3Request.decode(bytes))
    const b = own.ntorKeys.find(({ publicKey }) => Bytes.equal(publicKey, B))
    if (!b || !Bytes.equal(ID, own.ed25519Identity))
      return yield* reject("the ntor-v3 request is for another relay")
    const opening = { ID, B, X, xb: yield* agree(suite, b, X), verification }
    const first = requestKeys(suite, opening)
    yield* ensure(Bytes.equal(first.macOf(encrypted), mac), "the ntor-v3 request has a bad MAC")
    return {
      message: crypt(suite, first.key, encrypted),
      answer: (message, random, cipher = "tor1") => {
        const y = X25519.fromSecret(suite, random)
        return Either.map(agree(suite, y, X), (xy) => {
          const { authOf, key, keyMaterial } = replyKeys(suite, opening, y.publicKey, xy, cipher)
          const answer = crypt(suite, key, message)
          return {
            keyMaterial,
            reply: bytesOf(NtorV3Reply, {
              serverKey: y.publicKey,
              auth: authOf(mac, answer),
              encrypted: answer,
            }),
          }
        })
      },
    }
  })
