import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as fc from "fast-check"
import { isDeepStrictEqual } from "node:util"
import { describe, expect, it, vi } from "vitest"
import { nobleSuite } from "../../src/protocol/crypto/NobleSuite.ts"
import type { Suite } from "../../src/protocol/crypto/Suite.ts"
import * as Cgo from "../../src/protocol/relay-crypto/Cgo.ts"
import * as Uiv from "../../src/protocol/relay-crypto/cgo/Uiv.ts"
import * as HopLayer from "../../src/protocol/relay-crypto/HopLayer.ts"
import type { RelayCommand } from "../../src/protocol/relay-crypto/RelayCipher.ts"
import * as Fallback from "../../src/runtime/node/crypto/cgo/Fallback.ts"
import * as WasmUiv from "../../src/runtime/node/crypto/cgo/WasmUiv.ts"
import { nodeSuite } from "../../src/runtime/node/crypto/NodeSuite.ts"
import { vector } from "../../src/runtime/node/crypto/wasm/Instructions.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { bytes, check } from "../support/property.ts"
import { rngOf } from "../support/suites.ts"

// Compiled here, where a failure would throw. The suite falls back in silence.
const wasmSuite: Suite = { ...nodeSuite, uiv: WasmUiv.compile() }
const fallbackSuite: Suite = { ...nodeSuite, uiv: (keys) => Uiv.make(Fallback.primitives, keys) }

const HOPS = 3

const textOf = (bytes: Uint8Array) => Buffer.from(bytes).toString("hex")

interface Step {
  readonly circuit: number
  readonly isForward: boolean
  readonly hop: number
  readonly command: RelayCommand
  /** What happens on the link at the client: a bit is flipped, or the command is changed. */
  readonly damage?: number | "command" | undefined
}

/** Sends a cell for each step. Gives all that each link carried, and what came of the cell. */
const play = (suite: Suite, seed: string, steps: ReadonlyArray<Step>) => {
  const rng = rngOf(seed)
  const hop = (keys = rng(Cgo.relay.keyLength)) => ({
    client: Cgo.relay.make(suite, keys, "initiator"),
    relay: Cgo.relay.make(suite, keys, "responder"),
  })
  const circuits = Array.from({ length: 4 }, () => Array.from({ length: HOPS }, () => hop()))

  return steps.map(({ circuit, command, damage, hop, isForward }) => {
    const hops = circuits[circuit]!
    const [sender, receiver] = isForward ? (["client", "relay"] as const) : (["relay", "client"] as const)
    // Not at the start of its buffer, and with neighbours that must stay as they are.
    const around = Bytes.copy(rng(520))
    const body = around.subarray(5, 514)
    const message = textOf(body.subarray(16))
    const seen: Array<string> = []

    const sent = textOf(hops[hop]![sender].outbound.originate(command, body))
    for (let nearer = hop - 1; nearer >= 0; nearer--) hops[nearer]![sender].outbound.encrypt(command, body)
    seen.push(textOf(around))

    if (typeof damage === "number") body[damage >> 3]! ^= 1 << (damage % 8)
    const arriving = damage !== "command" ? command : command === "Relay" ? "RelayEarly" : "Relay"
    for (const [at, ends] of hops.entries()) {
      const digest = ends[receiver].inbound.decrypt(arriving, body, at === HOPS - 1)
      seen.push(textOf(around))
      if (digest) {
        const isIntact = at === hop && textOf(digest) === sent && textOf(body.subarray(16)) === message
        return { seen, sent, outcome: isIntact ? "read" : "misread" }
      }
    }
    return { seen, sent, outcome: "unrecognized" }
  })
}

const anyDamage = fc.oneof(fc.nat(8 * 509 - 1), fc.nat(8 * 16 - 1), fc.constant("command" as const))
const step = (damage: fc.Arbitrary<Step["damage"]>): fc.Arbitrary<Step> =>
  fc.record({
    circuit: fc.nat(3),
    isForward: fc.boolean(),
    hop: fc.nat(HOPS - 1),
    command: fc.constantFrom<RelayCommand>("Relay", "RelayEarly"),
    damage,
  })
const intact = step(fc.constant(undefined))
const sometimesDamaged = fc.oneof(
  { arbitrary: intact, weight: 40 },
  { arbitrary: step(anyDamage), weight: 1 },
)

describe("Counter Galois Onion", () => {
  it("is the same in WebAssembly, without it and on noble, over many cells of interleaved circuits", () =>
    check(
      fc.property(
        fc.string(),
        fc.array(sometimesDamaged, { minLength: 100, maxLength: 200 }),
        (seed, steps) => {
          const expected = play(nobleSuite, seed, steps)
          expect(play(wasmSuite, seed, steps)).toEqual(expected)
          expect(play(fallbackSuite, seed, steps)).toEqual(expected)
        },
      ),
      8,
    ))

  it("has the same UIV+ everywhere, also for keys and blocks of extreme bytes", () => {
    const extreme = (length: number) =>
      fc.oneof(
        bytes(length),
        fc.constantFrom(0, 0x80, 0xff).map((byte) => new Uint8Array(length).fill(byte)),
        fc.nat(8 * length - 1).map((bit) => new Uint8Array(length).with(bit >> 3, 1 << (bit % 8))),
      )
    const keys = fc.tuple(extreme(16), extreme(16), extreme(16), extreme(16)).map(Bytes.concat)
    check(
      fc.property(
        keys,
        extreme(17),
        extreme(509),
        fc.constantFrom("encrypt", "decrypt"),
        (keys, tweak, input, way) => {
          const through = (make: NonNullable<Suite["uiv"]>) => {
            const block = input.slice()
            make(keys)[way](tweak, block)
            return textOf(block)
          }
          const expected = through((keys) => Uiv.make(Uiv.noble, keys))
          expect([through(wasmSuite.uiv!), through(fallbackSuite.uiv!)]).toEqual([expected, expected])
        },
      ),
      300,
    )
  })

  it("delivers each cell until one is damaged, and then no more in that direction", () =>
    check(
      fc.property(
        fc.string(),
        fc.array(sometimesDamaged, { minLength: 100, maxLength: 200 }),
        (seed, steps) => {
          /** For each direction of a circuit, the nearest hop that a damaged cell was of. */
          const broken = new Map<string, number>()
          const expected = steps.map(({ circuit, damage, hop, isForward }) => {
            const way = `${circuit} ${isForward}`
            if (damage !== undefined) broken.set(way, Math.min(hop, broken.get(way) ?? hop))
            if (!broken.has(way)) return "read"
            // A client's T' is the tag as it came, so a nearer hop may stay in step. The circuit ends in any case.
            const mayBeInStep = !isForward && hop < broken.get(way)!
            return mayBeInStep ? expect.stringMatching(/^(read|unrecognized)$/) : "unrecognized"
          })
          expect(play(nodeSuite, seed, steps).map(({ outcome }) => outcome)).toEqual(expected)
        },
      ),
      30,
    ))

  it("garbles all of a cell at a relay for one changed bit", () =>
    check(
      fc.property(bytes(160), bytes(509), fc.nat(8 * 509 - 1), (keys, body, bit) => {
        const marked = body.with(bit >> 3, body[bit >> 3]! ^ (1 << (bit % 8)))
        const [a, b] = [body.slice(), marked].map((cell) => {
          // A hash of the keys, since POLYVAL under a key of zeros ignores its input.
          Cgo.relay
            .make(nodeSuite, nodeSuite.shake256(160, keys), "responder")
            .inbound.decrypt("Relay", cell, false)
          return cell
        })
        expect(a!.filter((byte, i) => byte === b![i]).length).toBeLessThan(24)
      }),
    ))

  it("binds RELAY as 3 and RELAY_EARLY as 9, and takes the forward keys first", () => {
    const keys = rngOf("keys")(160)
    for (const [command, code] of [
      ["Relay", 3],
      ["RelayEarly", 9],
    ] as const)
      for (const [side, at, way] of [
        ["initiator", 0, "decrypt"],
        ["responder", 80, "encrypt"],
      ] as const) {
        const [body, expected] = [new Uint8Array(509), new Uint8Array(509)]
        Cgo.relay.make(nodeSuite, keys, side).outbound.originate(command, body)
        expected.set(keys.subarray(at + 64, at + 80))
        Uiv.make(Uiv.noble, keys.slice(at, at + 64))[way](new Uint8Array(17).with(16, code), expected)
        expect(body).toEqual(expected)
      }
  })

  it("refuses too few bytes of key, and a body of another length", () => {
    expect(() => Cgo.relay.make(nobleSuite, new Uint8Array(159), "initiator")).toThrow(RangeError)
    const { outbound } = Cgo.relay.make(wasmSuite, new Uint8Array(160), "initiator")
    for (const length of [508, 510])
      expect(() => outbound.encrypt("Relay", new Uint8Array(length))).toThrow(RangeError)
  })
})

describe("a layer of Counter Galois Onion", () => {
  const rng = rngOf("layers")
  const hop = (kind: "relay" | "cgo") => {
    const keys = Redacted.make(rng(160))
    return (side: "initiator" | "responder") => HopLayer.make(nodeSuite, keys, side, kind)
  }

  it("takes RELAY_EARLY cells, and only as such", () => {
    const [near, far] = [hop("cgo"), hop("cgo")]
    const { body, tag } = Either.getOrThrow(
      HopLayer.seal(far("initiator"), { _tag: "Drop" }, rng, "RelayEarly"),
    )
    near("initiator").early.wrap(body)
    expect(near("responder").early.unwrap(body, false)).toBeUndefined()
    expect(far("responder").unwrap(body.slice(), true)).toBeUndefined()
    expect(far("responder").inbound.decrypt("RelayEarly", body, true)).toEqual(tag)
  })

  it.each([
    ["lets its exit read a guard's mark of 128 bits, and the message, through the old cipher", "relay", true],
    ["in the middle hides both from the exit", "cgo", false],
  ] as const)("%s", (_, kind, isRead) => {
    const [middle, exit, message, mark] = [hop(kind), hop("cgo"), rng(493), rng(16)]
    const sealed = (text: Uint8Array) => {
      const body = Bytes.concat([new Uint8Array(16), text])
      exit("initiator").originate(body)
      return body
    }
    const xor = (a: Uint8Array, b: Uint8Array) => a.map((byte, i) => byte ^ (b[i] ?? 0))

    const sent = sealed(message)
    middle("initiator").wrap(sent)
    const marked = xor(sent, mark)
    middle("responder").unwrap(marked, false)

    // The exit has the client's keys, so it can seal what it likes and compare.
    const readMessage = xor(marked, sealed(new Uint8Array(493))).subarray(16)
    const readMark = xor(marked, sealed(readMessage)).subarray(0, 16)
    expect([Bytes.equal(readMessage, message), Bytes.equal(readMark, mark)]).toEqual([isRead, isRead])
  })
})

describe("Node's UIV+", () => {
  const steps = fc.sample(intact, { numRuns: 20, seed: 1 })

  it("leaves nothing in WebAssembly's memory", () => {
    const memories: Array<Uint8Array> = []
    const { Instance, Module, validate } = (globalThis as any).WebAssembly
    class Watched extends Instance {
      constructor(module: object) {
        super(module)
        memories.push(new Uint8Array(this["exports"].memory.buffer))
      }
    }
    vi.stubGlobal("WebAssembly", { Instance: Watched, Module, validate })
    try {
      const suite = { ...nodeSuite, uiv: WasmUiv.compile() }
      const before = textOf(memories[0]!)
      play(suite, "wiped", steps)
      expect(memories.map(textOf)).toEqual([before])
    } finally {
      vi.unstubAllGlobals()
    }
  })

  // A relaxed swizzle gives what the processor likes for the indices from 16 to 127.
  it("gives no swizzle an index whose result depends on the processor", () => {
    const { and, swizzle, xor } = vector
    const all = (byte: number) => [0xfd, 0x0c, new Array(16).fill(byte)]
    // Those indices wrap around on x86, and give zero on Arm, as in a plain swizzle.
    const asOnX86 = (table, indices) => swizzle(table, and(indices, all(0x8f)))
    const spoiled = (table, indices) => swizzle(table, xor(indices, all(0x10)))
    const expected = play(nobleSuite, "swizzle", steps)
    const matches = [swizzle, asOnX86, spoiled].map((relaxed) => {
      const spy = vi.spyOn(vector, "relaxedSwizzle").mockImplementation(relaxed)
      try {
        return isDeepStrictEqual(play({ ...nodeSuite, uiv: WasmUiv.compile() }, "swizzle", steps), expected)
      } finally {
        spy.mockRestore()
      }
    })
    expect(matches).toEqual([true, true, false])
  })

  it("falls back to OpenSSL, not to noble's tables, without WebAssembly", async () => {
    vi.resetModules()
    vi.stubGlobal("WebAssembly", undefined)
    try {
      const { primitives } = await import("../../src/runtime/node/crypto/cgo/Fallback.ts")
      const polyval = vi.spyOn(primitives, "polyval")
      const suite = (await import("../../src/runtime/node/crypto/NodeSuite.ts")).nodeSuite
      expect(play(suite, "jitless", steps)).toEqual(play(nobleSuite, "jitless", steps))
      expect(polyval).toHaveBeenCalled()
    } finally {
      vi.unstubAllGlobals()
    }
  })
})
