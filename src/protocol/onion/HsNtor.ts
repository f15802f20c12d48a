/**
 * hs-ntor, the handshake between a client and an onion service (rend-spec §3.3.2, §4.2). The client's half
 * travels in INTRODUCE1, and the service's comes back in RENDEZVOUS2. The introduction point cannot read the
 * request, and the rendezvous point can neither learn the keys nor pose as the service.
 */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import { Introduce, Rendezvous2 } from "../../spec/onion/Messages.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import type { Agreed, Answered, Begun } from "../handshake/Exchange.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import * as Tor1 from "../relay-crypto/Tor1.ts"
import { crypt, mac } from "./Primitives.ts"

const MAC_LENGTH = 32

/** Df, Db, Kf and Kb (§4.2.1). */
const KEY_MATERIAL_LENGTH = Tor1.onion.keyLength

const PROTOID = Bytes.fromUtf8("tor-hs-ntor-curve25519-sha3-256-1")
const label = (suffix: string): Uint8Array => Bytes.concat([PROTOID, Bytes.fromUtf8(suffix)])

/** The public keys, by the specification's names: the service's for this introduction point, and the client's. */
interface Transcript {
  readonly authKey: Uint8Array
  readonly B: Uint8Array
  readonly X: Uint8Array
}

const introductionKeys = (
  suite: Suite,
  { authKey, B, X }: Transcript,
  bx: Uint8Array,
  subcredential: Uint8Array,
) => {
  const intro_secret_hs_input = Bytes.concat([bx, authKey, X, B, PROTOID])
  const info = Bytes.concat([label(":hs_key_expand"), subcredential])
  const keys = suite.shake256(64, intro_secret_hs_input, label(":hs_key_extract"), info)
  return {
    cipherKey: keys.subarray(0, 32),
    // From the first byte on, as the test vectors have it, though §3.3.2 says from AUTH_KEY.
    macOf: (message: Uint8Array) => mac(suite, keys.subarray(32), message.subarray(0, -MAC_LENGTH)),
  }
}

const rendezvousKeys = (
  suite: Suite,
  { authKey, B, X }: Transcript,
  Y: Uint8Array,
  xy: Uint8Array,
  bx: Uint8Array,
) => {
  const rend_secret_hs_input = Bytes.concat([xy, bx, authKey, B, X, Y, PROTOID])
  const verify = mac(suite, rend_secret_hs_input, label(":hs_verify"))
  const NTOR_KEY_SEED = mac(suite, rend_secret_hs_input, label(":hs_key_extract"))
  const auth_input = Bytes.concat([verify, authKey, B, Y, X, PROTOID, Bytes.fromUtf8("Server")])
  return {
    auth: mac(suite, auth_input, label(":hs_mac")),
    keyMaterial: Redacted.make(suite.shake256(KEY_MATERIAL_LENGTH, NTOR_KEY_SEED, label(":hs_key_expand"))),
  }
}

const agree = (suite: Suite, own: X25519.KeyPair, peer: Uint8Array): Either.Either<Uint8Array, Rejection> => {
  const shared = X25519.agree(suite, own, peer)
  return shared ? Either.right(shared) : reject("the peer's hs-ntor key is degenerate")
}

/** What a descriptor tells a client about the service behind one introduction point. */
export interface Recipient {
  readonly authKey: Uint8Array
  readonly encryptionKey: Uint8Array
  readonly subcredential: Uint8Array
}

/** The client's side, from 32 random bytes. The request is INTRODUCE1's body, and the reply RENDEZVOUS2's. */
export const begin = (
  suite: Suite,
  { authKey, encryptionKey, subcredential }: Recipient,
  plaintext: Uint8Array,
  random: Uint8Array,
): Either.Either<Begun, Rejection> => {
  const own = X25519.fromSecret(suite, random)
  const transcript = { authKey, B: encryptionKey, X: own.publicKey }
  return Either.map(agree(suite, own, encryptionKey), (bx) => {
    const { cipherKey, macOf } = introductionKeys(suite, transcript, bx, subcredential)
    const request = bytesOf(Introduce, {
      authKey,
      extensions: [],
      clientKey: own.publicKey,
      encrypted: crypt(suite, cipherKey, plaintext),
      mac: new Uint8Array(MAC_LENGTH),
    })
    request.set(macOf(request), request.length - MAC_LENGTH)
    const finish = (reply: Uint8Array): Either.Either<Agreed, Rejection> =>
      Either.gen(function* () {
        const { auth, serviceKey } = yield* decoded(Rendezvous2.decode(reply))
        const expected = rendezvousKeys(
          suite,
          transcript,
          serviceKey,
          yield* agree(suite, own, serviceKey),
          bx,
        )
        yield* ensure(Bytes.equal(auth, expected.auth), "the rendezvous was not answered by the service")
        return { keyMaterial: expected.keyMaterial }
      })
    return { request, finish }
  })
}

/** The service's keys for one introduction point. */
export interface Keys {
  readonly authKey: Uint8Array
  readonly encryption: X25519.KeyPair
  /** Of each descriptor in which a client may have found the point. */
  readonly subcredentials: ReadonlyArray<Uint8Array>
}

/** An introduction that is meant for us and unchanged. It may still be a replay. */
export interface Opened {
  readonly plaintext: Uint8Array
  /** Equal in a replay, and in no other introduction. */
  readonly mac: Uint8Array
  /** From 32 random bytes. The reply is RENDEZVOUS2's body, with `padding` at its end. */
  readonly answer: (random: Uint8Array, padding: Uint8Array) => Either.Either<Answered, Rejection>
}

/** The service's side: checks and decrypts INTRODUCE2's body. */
export const open = (suite: Suite, keys: Keys, body: Uint8Array): Either.Either<Opened, Rejection> =>
  Either.gen(function* () {
    const message = yield* decoded(Introduce.decode(body))
    yield* ensure(Bytes.equal(message.authKey, keys.authKey), "the introduction is for another key")
    const transcript = {
      authKey: keys.authKey,
      B: keys.encryption.publicKey,
      X: Bytes.copy(message.clientKey),
    }
    const bx = yield* agree(suite, keys.encryption, transcript.X)
    // All are tried, so that the time taken does not tell which one the client has used.
    const [matching] = keys.subcredentials
      .map((subcredential) => introductionKeys(suite, transcript, bx, subcredential))
      .filter(({ macOf }) => Bytes.equal(macOf(body), message.mac))
    if (!matching) return yield* reject("the introduction has a bad MAC")
    const answer: Opened["answer"] = (random, padding) => {
      const own = X25519.fromSecret(suite, random)
      return Either.map(agree(suite, own, transcript.X), (xy) => {
        const { auth, keyMaterial } = rendezvousKeys(suite, transcript, own.publicKey, xy, bx)
        return { keyMaterial, reply: bytesOf(Rendezvous2, { serviceKey: own.publicKey, auth, padding }) }
      })
    }
    return { plaintext: crypt(suite, matching.cipherKey, message.encrypted), mac: message.mac, answer }
  })
