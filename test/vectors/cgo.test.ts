import { describe, expect, it } from "vitest"
import * as Cgo from "../../src/protocol/relay-crypto/Cgo.ts"
import * as Uiv from "../../src/protocol/relay-crypto/cgo/Uiv.ts"
import * as Fallback from "../../src/runtime/node/crypto/cgo/Fallback.ts"
import * as WasmUiv from "../../src/runtime/node/crypto/cgo/WasmUiv.ts"
import { hex } from "../support/suites.ts"
import arti from "./cgo-arti.json" with { type: "json" }
import cTor from "./cgo.json" with { type: "json" }

const cases = <Kind extends Exclude<keyof typeof cTor, "source">>(kind: Kind) =>
  [...cTor[kind], ...arti[kind]] as (typeof cTor)[Kind]

const textOf = (bytes: Uint8Array) => Buffer.from(bytes).toString("hex")

const plain = [
  { name: "noble", primitives: Uiv.noble },
  { name: "OpenSSL", primitives: Fallback.primitives },
]
const implementations = [
  ...plain.map(({ name, primitives }) => ({ name, make: (keys: Uint8Array) => Uiv.make(primitives, keys) })),
  { name: "WebAssembly", make: WasmUiv.compile() },
]

describe.each(plain)("on $name", ({ primitives }) => {
  it.each(cases("et"))("ET, case %#", ({ encrypt, keys, tweak, input, output }) => {
    const direction = encrypt ? "encryptBlock" : "decryptBlock"
    expect(textOf(Uiv.et(primitives, direction, hex(keys), hex(tweak), hex(input)))).toBe(output)
  })

  it.each(cases("prf"))("the PRF, case %#", ({ keys, t, input, output }) => {
    expect(textOf(Uiv.prf(primitives, hex(keys), hex(input), t as 0 | 1, output.length / 2))).toBe(output)
  })
})

describe.each(implementations)("on $name", ({ make }) => {
  const stateOf = (state: { keys: string; nonce: string; tag: string }) => {
    const keys = hex(state.keys)
    return { keys, uiv: make(keys), nonce: hex(state.nonce), tweak: hex(state.tag + "00") }
  }
  const shown = ({ keys, nonce, tweak }: ReturnType<typeof stateOf>) => ({
    keys: textOf(keys),
    nonce: textOf(nonce),
    tag: textOf(tweak.subarray(0, 16)),
  })
  const bodyOf = (message: string) => hex("00".repeat(16) + message)

  it.each(cases("uiv"))("UIV+, case %#", ({ encrypt, keys, tweak, input, output }) => {
    const block = hex(input)
    make(hex(keys))[encrypt ? "encrypt" : "decrypt"](hex(tweak), block)
    expect(textOf(block)).toBe(output)
  })

  it.each(cases("update"))("its update, case %#", ({ keys, nonce, newKeys, newNonce }) => {
    const state = stateOf({ keys, nonce, tag: nonce })
    state.uiv.decrypt(state.tweak, hex(nonce + "00".repeat(493)))
    state.uiv.update(state.nonce)
    expect(shown(state)).toMatchObject({ keys: newKeys, nonce: newNonce })
  })

  it.each(cases("relay"))(
    "a relay forwards, case %#",
    ({ inbound, before, command, input, after, output }) => {
      const [state, body] = [stateOf(before), hex(input)]
      expect(Cgo.atRelay[inbound ? "encrypt" : "decrypt"](state, command, body)).toBeUndefined()
      expect([shown(state), textOf(body)]).toEqual([after, output])
    },
  )

  it.each(cases("relayOriginate"))(
    "a relay originates, case %#",
    ({ before, command, message, after, output }) => {
      const [state, body] = [stateOf(before), bodyOf(message)]
      const digest = Cgo.atRelay.originate(state, command, body)
      expect([shown(state), textOf(body), textOf(digest)]).toEqual([after, output, output.slice(0, 32)])

      const client = stateOf(before)
      expect(Cgo.atClient.decrypt(client, command, body)).toEqual(digest)
      expect([shown(client), textOf(body)]).toEqual([after, before.nonce + message])
    },
  )

  it.each(cases("clientOriginate"))(
    "a client originates, case %#",
    ({ before, hop, command, message, after, output }) => {
      const [states, body] = [before.map(stateOf), bodyOf(message)]
      const digest = Cgo.atClient.originate(states[hop], command, body)
      expect(digest).toEqual(body.slice(0, 16))
      for (let nearer = hop - 1; nearer >= 0; nearer--) Cgo.atClient.encrypt(states[nearer], command, body)
      expect([states.map(shown), textOf(body)]).toEqual([after, output])

      const relays = before.map(stateOf)
      const digests = relays.slice(0, hop + 1).map((relay) => Cgo.atRelay.decrypt(relay, command, body))
      expect(digests).toEqual([...new Array(hop).fill(undefined), digest])
      expect([relays.map(shown), textOf(body)]).toEqual([after, before[hop].nonce + message])
    },
  )
})
