/**
 * The cryptographic primitives that Tor is built from (tor-spec §0.3, rend-spec §0.3). They sit behind an
 * interface so that a platform can supply faster ones. A suite is deterministic: it draws no randomness.
 */

/** A hash that goes on after it is read. */
export interface RunningHash {
  update(bytes: Uint8Array): void
  /** The digest of everything so far. */
  peek(): Uint8Array
  clone(): RunningHash
}

/** A stream cipher's position. */
export interface KeyStream {
  /** XORs the next bytes of the key stream into `bytes`, in place. */
  apply(bytes: Uint8Array): void
}

/** UIV+ with AES-128 (proposal 359). It changes blocks of 509 bytes in place, under a tweak of 17. */
export interface Uiv {
  encrypt(tweak: Uint8Array, block: Uint8Array): void
  decrypt(tweak: Uint8Array, block: Uint8Array): void
  /**
   * Replaces the keys and `nonce`. The nonce must be the first 16 bytes of the last block's ciphertext, as it
   * always is in Counter Galois Onion: the result can then be computed along with that block's key stream.
   */
  update(nonce: Uint8Array): void
}

/** An RSA public key. */
export interface RsaPublicKey {
  readonly n: bigint
  readonly e: bigint
}

/** An RSA private key. */
export interface RsaPrivateKey extends RsaPublicKey {
  readonly d: bigint
  readonly p: bigint
  readonly q: bigint
}

/** A cryptographic suite. Hashes take their input in parts, as if joined. */
export interface Suite {
  readonly name: string
  readonly sha1: (...parts: ReadonlyArray<Uint8Array>) => Uint8Array
  readonly sha256: (...parts: ReadonlyArray<Uint8Array>) => Uint8Array
  readonly sha3_256: (...parts: ReadonlyArray<Uint8Array>) => Uint8Array
  readonly shake256: (length: number, ...parts: ReadonlyArray<Uint8Array>) => Uint8Array
  readonly hmacSha256: (key: Uint8Array, ...parts: ReadonlyArray<Uint8Array>) => Uint8Array
  readonly runningHash: (algorithm: "sha1" | "sha256" | "sha3-256") => RunningHash
  /** AES-128 or AES-256 in counter mode. The counter starts at `iv`, by default zero. */
  readonly aesCtr: (key: Uint8Array, iv?: Uint8Array) => KeyStream
  /** @internal A faster UIV+ than the plain one. It keeps its 64 bytes of key in `keys`. */
  readonly uiv?: (keys: Uint8Array) => Uiv
  readonly x25519Public: (secret: Uint8Array) => Uint8Array
  /** The shared secret, or `undefined` if the peer's key is degenerate. */
  readonly x25519: (secret: Uint8Array, peer: Uint8Array) => Uint8Array | undefined
  /** Cofactorless, as in C tor. Small-order keys and non-canonical encodings fail. */
  readonly ed25519Verify: (key: Uint8Array, message: Uint8Array, signature: Uint8Array) => boolean
  /** The bare private operation on a block as long as the modulus, and below it. */
  readonly rsaPrivate: (key: RsaPrivateKey, block: Uint8Array) => Uint8Array
  readonly isPrime: (candidate: bigint) => boolean
}
