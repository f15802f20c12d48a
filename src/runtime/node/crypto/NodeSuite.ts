/** The suite with OpenSSL under it. A property test holds it to the noble suite. */
import * as crypto from "node:crypto"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as KeyStream from "../../../protocol/crypto/KeyStream.ts"
import * as Rsa from "../../../protocol/crypto/Rsa.ts"
import type { RsaPrivateKey, RunningHash, Suite, Uiv } from "../../../protocol/crypto/Suite.ts"
import * as PlainUiv from "../../../protocol/relay-crypto/cgo/Uiv.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import * as Fallback from "./cgo/Fallback.ts"
import * as WasmUiv from "./cgo/WasmUiv.ts"
import { release } from "./Release.ts"
import * as RunningSha1 from "./sha1/RunningSha1.ts"

const plain = (buffer: Buffer): Uint8Array => new Uint8Array(buffer)

const digest = (hash: crypto.Hash | crypto.Hmac, parts: ReadonlyArray<Uint8Array>): Uint8Array => {
  for (const part of parts) hash.update(part)
  return plain(hash.digest())
}

/** For one part, one call and no Buffer: either would cost about as much as hashing a microdescriptor. */
const hashOf =
  (algorithm: string) =>
  (...parts: ReadonlyArray<Uint8Array>): Uint8Array =>
    parts.length === 1
      ? Bytes.fromLatin1(crypto.hash(algorithm, parts[0]!, "binary"))
      : digest(crypto.createHash(algorithm), parts)

const running = (hash: crypto.Hash): RunningHash => ({
  update: (bytes) => void hash.update(bytes),
  peek: () => plain(hash.copy().digest()),
  clone: () => running(hash.copy()),
})

const loadSha1 = (): (() => RunningHash) => {
  try {
    return RunningSha1.load()
  } catch {
    // Under --jitless, or with too little address space.
    return () => running(crypto.createHash("sha1"))
  }
}

let runningSha1: (() => RunningHash) | undefined

const loadUiv = (): ((keys: Uint8Array) => Uiv) => {
  try {
    return WasmUiv.compile()
  } catch {
    // As for SHA-1.
    return (keys) => PlainUiv.make(Fallback.primitives, keys)
  }
}

let uiv: ((keys: Uint8Array) => Uiv) | undefined

let isPrepared = false

/**
 * Assembling the WebAssembly takes some 20 ms. A client's first key is for a handshake that then waits for the
 * network, so that is when to do it.
 */
const prepareSoon = (): void => {
  if (isPrepared) return
  isPrepared = true
  setTimeout(() => ((runningSha1 ??= loadSha1()), (uiv ??= loadUiv())), 10).unref()
}

const base64url = (bytes: Uint8Array): string => Buffer.from(bytes).toString("base64url")

// JWK, because OpenSSL 3 takes about twenty times longer to import DER.
const okpPublic = (crv: string, key: Uint8Array): crypto.KeyObject =>
  crypto.createPublicKey({ key: { kty: "OKP", crv, x: base64url(key) }, format: "jwk" })

/** What comes before an X25519 secret in PKCS #8 (RFC 8410 §7). */
const X25519_PREFIX = Buffer.from("302e020100300506032b656e04220420", "hex")

let takesBareJwk = true

/** Newer Nodes refuse a JWK without its public key, which is what we want to learn. They read DER quickly. */
const x25519Private = (secret: Uint8Array): crypto.KeyObject => {
  if (secret.length !== 32) throw new RangeError("An X25519 secret has 32 bytes.")
  if (takesBareJwk) {
    try {
      return crypto.createPrivateKey({
        key: { kty: "OKP", crv: "X25519", d: base64url(secret), x: "" },
        format: "jwk",
      })
    } catch {
      takesBareJwk = false
    }
  }
  // Not Buffer.concat, whose shared pool would keep the secret.
  const key = Buffer.from(Bytes.concat([X25519_PREFIX, secret]).buffer)
  return crypto.createPrivateKey({ key, format: "der", type: "pkcs8" })
}

const rsaKeys = new WeakMap<RsaPrivateKey, crypto.KeyObject>()

const rsaKey = (key: RsaPrivateKey): crypto.KeyObject => {
  const imported =
    rsaKeys.get(key) ??
    crypto.createPrivateKey({ key: Buffer.from(Rsa.encodePrivateKey(key)), format: "der", type: "pkcs1" })
  rsaKeys.set(key, imported)
  return imported
}

const ZEROS = new Uint8Array(32768)
const WORTH_RELEASING = 8192

/** The suite for Node. */
export const nodeSuite: Suite = {
  name: "node",
  sha1: hashOf("sha1"),
  sha256: hashOf("sha256"),
  sha3_256: hashOf("sha3-256"),
  shake256: (length, ...parts) => digest(crypto.createHash("shake256", { outputLength: length }), parts),
  hmacSha256: (key, ...parts) => digest(crypto.createHmac("sha256", key), parts),
  runningHash: (algorithm) =>
    algorithm === "sha1" ? (runningSha1 ??= loadSha1())() : running(crypto.createHash(algorithm)),
  aesCtr: (key, iv = new Uint8Array(16)) => {
    const cipher = crypto.createCipheriv(`aes-${key.length * 8}-ctr`, key, iv)
    const encrypt = (bytes: Uint8Array): void => {
      const output = cipher.update(bytes)
      bytes.set(output)
      if (output.length >= WORTH_RELEASING) release(output)
    }
    return KeyStream.buffered((length) => cipher.update(ZEROS.subarray(0, length)), encrypt)
  },
  uiv: (keys) => (uiv ??= loadUiv())(keys),
  x25519Public: (secret) => {
    prepareSoon()
    return plain(Buffer.from(x25519Private(secret).export({ format: "jwk" }).x!, "base64url"))
  },
  x25519: (secret, peer) => {
    try {
      // OpenSSL refuses an all-zero result.
      return plain(
        crypto.diffieHellman({ privateKey: x25519Private(secret), publicKey: okpPublic("X25519", peer) }),
      )
    } catch {
      return undefined
    }
  },
  ed25519Verify: (key, message, signature) => {
    if (!Ed25519.isCanonical(key, signature)) return false
    try {
      return crypto.verify(null, message, okpPublic("Ed25519", key), signature)
    } catch {
      // Deno refuses to import a key that is not on the curve.
      return false
    }
  },
  rsaPrivate: (key, block) =>
    plain(crypto.privateDecrypt({ key: rsaKey(key), padding: crypto.constants.RSA_NO_PADDING }, block)),
  isPrime: (candidate) => crypto.checkPrimeSync(candidate),
}
