/**
 * UIV+ in WebAssembly, with no branch or address that depends on a secret. `protocol/relay-crypto/cgo/Uiv.ts` is
 * the plain version, and a property holds the two equal.
 *
 * Keys change after each cell, so nothing derived from them is worth keeping. Each cipher holds its own keys and
 * brings them here for one call, after which the memory is wiped.
 */
import type { Uiv } from "../../../../protocol/crypto/Suite.ts"
import { PAYLOAD_LENGTH } from "../../../../spec/Cell.ts"
import { type Code, vector, word } from "../wasm/Instructions.ts"
import * as Program from "../wasm/Program.ts"
import * as Aes from "./Aes.ts"
import * as CounterMode from "./CounterMode.ts"
import * as Field from "./Field.ts"
import * as Polyval from "./Polyval.ts"

const { load, store, xor, ZERO } = vector

/** The key stream has 31 blocks for the right half, four for the next keys and one for the next nonce. */
const [NEXT_KEYS, NEXT_NONCE, STREAM_LENGTH] = [31 * 16, 35 * 16, 36 * 16]

// The memory begins with the four keys, the tweak, a hash, and the block with room on each side.
const [KB, KU, K, B, TWEAK, HASH, LEFT, RIGHT, END] = [0, 16, 32, 48, 64, 96, 128, 144, 656]

const assemble = (): Program.Instance<"encrypt" | "decrypt"> & { readonly STREAM: number } => {
  const [program, field] = [Program.make(), Field.make()]
  program.reserve(END)
  const aes = Aes.define(program, field)
  const { generate, STREAM } = CounterMode.define(program, field, aes, STREAM_LENGTH)
  const polyval = Polyval.define(program)
  const hash = (key: number, from: number, length: number): Code =>
    polyval(word.of(key), word.of(from), word.of(from + length), word.of(HASH))

  const et = (f: Program.Routine, cipher: Program.Call): void => {
    const left = f.vector(load(LEFT))
    // The tweak's 17 bytes take the left half's place for now, and zeros pad the right half.
    f.run(store(LEFT - 1, load(TWEAK)), store(LEFT, load(TWEAK + 1)), store(LEFT + PAYLOAD_LENGTH, ZERO))
    f.run(hash(KU, LEFT - 1, 32 * 16), aes.expandKey(word.of(KB)))
    f.run(store(LEFT, xor(left, load(HASH))), cipher(word.of(LEFT)), store(LEFT, xor(load(LEFT), load(HASH))))
  }

  const prf = (f: Program.Routine): void => {
    f.run(hash(B, LEFT, 16), aes.expandKey(word.of(K)), generate(word.of(HASH)))
    f.count(0, NEXT_KEYS, 16, (at) => f.run(store(RIGHT, xor(load(RIGHT, at), load(STREAM, at)), at)))
  }

  const encrypt = program.routine((f) => (et(f, aes.encrypt), prf(f)))
  const decrypt = program.routine((f) => (prf(f), et(f, aes.decrypt)))
  return { ...program.instantiate({ encrypt, decrypt }), STREAM }
}

/** Gives a maker of ciphers, which all work in one memory. Throws where WebAssembly cannot run. */
export const compile = (): ((keys: Uint8Array) => Uiv) => {
  const { memory, routines, STREAM, wipe } = assemble()
  const result = memory.subarray(LEFT, LEFT + PAYLOAD_LENGTH)
  const nextKeys = memory.subarray(STREAM + NEXT_KEYS, STREAM + NEXT_NONCE)
  const nextNonce = memory.subarray(STREAM + NEXT_NONCE, STREAM + STREAM_LENGTH)

  class WasmUiv implements Uiv {
    private readonly keys: Uint8Array
    private readonly nextKeys = new Uint8Array(nextKeys.length)
    private readonly nextNonce = new Uint8Array(nextNonce.length)

    constructor(keys: Uint8Array) {
      this.keys = keys
    }

    encrypt(tweak: Uint8Array, block: Uint8Array): void {
      this.apply(routines.encrypt, tweak, block)
    }

    decrypt(tweak: Uint8Array, block: Uint8Array): void {
      this.apply(routines.decrypt, tweak, block)
    }

    update(nonce: Uint8Array): void {
      this.keys.set(this.nextKeys)
      nonce.set(this.nextNonce)
    }

    private apply(routine: () => void, tweak: Uint8Array, block: Uint8Array): void {
      if (block.length !== PAYLOAD_LENGTH)
        throw new RangeError(`A block of UIV+ has ${PAYLOAD_LENGTH} bytes.`)
      memory.set(this.keys, KB)
      memory.set(tweak, TWEAK)
      result.set(block)
      routine()
      block.set(result)
      this.nextKeys.set(nextKeys)
      this.nextNonce.set(nextNonce)
      wipe()
    }
  }
  return (keys) => new WasmUiv(keys)
}
