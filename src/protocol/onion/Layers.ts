/**
 * The encryption of a descriptor's two inner layers (rend-spec §2.5). The first takes the onion address to
 * open, so an HSDir cannot read it. With client authorization, the second also takes the `descriptor_cookie`,
 * which is encrypted to each client's key. Fake entries and padding hide how many clients there are.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import * as Document from "../../spec/document/Document.ts"
import { OnionMiddleLayer, unpad } from "../../spec/onion/Descriptor.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import * as Rng from "../Rng.ts"
import type { Blinded } from "./Blinding.ts"
import { crypt, mac } from "./Primitives.ts"

const SALT_LENGTH = 16
const MAC_LENGTH = 32
/** As C tor has it. §2.5.1.2 says 32 in one place. */
const COOKIE_LENGTH = 16

/** Multiples to pad to, which hide how many clients and introduction points there are (§2.5.1.1, §2.5.1.4). */
const CLIENT_MULTIPLE = 16
const LENGTH_MULTIPLE = 10_000

/** What both layers' keys are bound to. */
export interface Context extends Blinded {
  readonly revision: bigint
}

/** §2.5.3. */
const layer = (
  suite: Suite,
  context: Context,
  name: "superencrypted" | "encrypted",
  cookie = Bytes.empty,
) => {
  const secret_input = Bytes.concat([
    context.blindedKey,
    cookie,
    context.subcredential,
    Bytes.fromUint64(context.revision),
  ])
  const salted = (salt: Uint8Array) => {
    const keys = suite.shake256(80, secret_input, salt, Bytes.fromUtf8(`hsdir-${name}-data`))
    return {
      apply: (input: Uint8Array) => crypt(suite, keys.subarray(0, 32), input, keys.subarray(32, 48)),
      macOf: (ciphertext: Uint8Array) =>
        mac(suite, keys.subarray(48), Bytes.fromUint64(SALT_LENGTH), salt, ciphertext),
    }
  }
  return {
    encrypt: (rng: Rng.Rng, plaintext: Uint8Array): Uint8Array => {
      const salt = rng(SALT_LENGTH)
      const { apply, macOf } = salted(salt)
      const ciphertext = apply(plaintext)
      return Bytes.concat([salt, ciphertext, macOf(ciphertext)])
    },
    decrypt: (blob: Uint8Array): Uint8Array | undefined => {
      if (blob.length <= SALT_LENGTH + MAC_LENGTH) return undefined
      const { apply, macOf } = salted(blob.subarray(0, SALT_LENGTH))
      const ciphertext = blob.subarray(SALT_LENGTH, -MAC_LENGTH)
      return Bytes.equal(macOf(ciphertext), blob.subarray(-MAC_LENGTH)) ? unpad(apply(ciphertext)) : undefined
    },
  }
}

/** §2.5.1.2: what the service and one client both derive. */
const clientKeys = (suite: Suite, { subcredential }: Context, own: X25519.KeyPair, peer: Uint8Array) => {
  const seed = X25519.agree(suite, own, peer)
  const keys = seed && suite.shake256(40, subcredential, seed)
  return keys && { id: keys.subarray(0, 8), cookieKey: keys.subarray(8) }
}

const roundUp = (count: number, multiple: number): number =>
  Math.max(1, Math.ceil(count / multiple)) * multiple

/**
 * Wraps the inner layer for the holders of these X25519 keys, or with `undefined` for anyone.
 * The cookie is new each time, so a client that is left out can use nothing that it learnt before.
 */
export const seal = (
  suite: Suite,
  rng: Rng.Rng,
  context: Context,
  inner: Uint8Array,
  authorized: ReadonlyArray<Uint8Array> | undefined,
): Uint8Array => {
  const ephemeral = X25519.fromSecret(suite, rng(32))
  const cookie = authorized ? rng(COOKIE_LENGTH) : Bytes.empty
  const real = (authorized ?? []).flatMap((client) => {
    const [keys, iv] = [clientKeys(suite, context, ephemeral, client), rng(16)]
    return keys ? { id: keys.id, iv, cookie: crypt(suite, keys.cookieKey, cookie, iv) } : []
  })
  const clients = Array.from(
    { length: roundUp(real.length, CLIENT_MULTIPLE) },
    (_, at) => real[at] ?? { id: rng(8), iv: rng(16), cookie: rng(COOKIE_LENGTH) },
  )
  // Without the last newline, like C tor's.
  const middle = Document.bytesOf(OnionMiddleLayer, {
    ephemeralKey: ephemeral.publicKey,
    clients: Rng.shuffle(rng, clients),
    encrypted: layer(suite, context, "encrypted", cookie).encrypt(rng, inner),
  }).subarray(0, -1)
  const padded = new Uint8Array(roundUp(middle.length, LENGTH_MULTIPLE))
  padded.set(middle)
  return layer(suite, context, "superencrypted").encrypt(rng, padded)
}

/** Why a descriptor with a good signature could not be read. */
export interface Unreadable {
  readonly reason: "invalidDescriptor" | "keyMissing" | "keyWrong"
  readonly message: string
}

/** A descriptor that its own service got wrong. */
export const invalid = ({ message }: { readonly message: string }): Unreadable => ({
  reason: "invalidDescriptor",
  message: `The onion service's descriptor is not valid: ${message}.`,
})

const KEY_MISSING: Unreadable = {
  reason: "keyMissing",
  message: "The onion service admits only authorized clients: add your key for it.",
}
const KEY_WRONG: Unreadable = {
  reason: "keyWrong",
  message: "The onion service does not accept the client key that was given for it.",
}

/** The inner layer's text. A key that the service does not ask for does no harm. */
export const open = (
  suite: Suite,
  context: Context,
  superencrypted: Uint8Array,
  clientKey: X25519.KeyPair | undefined,
): Either.Either<Uint8Array, Unreadable> => {
  const text = layer(suite, context, "superencrypted").decrypt(superencrypted)
  if (!text) return Either.left(invalid({ message: "its first layer has a bad MAC" }))
  return Either.flatMap(Either.mapLeft(OnionMiddleLayer.decode(text), invalid), (middle) => {
    const keys = clientKey && clientKeys(suite, context, clientKey, middle.ephemeralKey)
    const [entry] = middle.clients.filter(({ id }) => keys && Bytes.equal(id, keys.id))
    const cookie = keys && entry && crypt(suite, keys.cookieKey, entry.cookie, entry.iv)
    const inner = layer(suite, context, "encrypted", cookie).decrypt(middle.encrypted)
    return inner ? Either.right(inner) : Either.left(clientKey ? KEY_WRONG : KEY_MISSING)
  })
}
