import { describe, expect, it } from "vitest"
import * as RelayCircuit from "../../../../src/protocol/relay/RelayCircuit.ts"
import type { CircuitCell } from "../../../../src/spec/Cell.ts"
import * as Machine from "../../../support/relay-machine.ts"
import { suite } from "../../../support/suites.ts"

const { at, created, ed25519, extend2, next, NEXT_ID, own, previous, PREVIOUS_ID, rsa } = Machine
const body = new Uint8Array(509).fill(1)
const fromNext = (cell: object) =>
  ({ _tag: "FromNext", cell: { circuitId: NEXT_ID, ...cell } as CircuitCell }) as const

const relaying = () => {
  const circuit = created()
  circuit.say(extend2())
  circuit.step({ _tag: "Connected", nextId: NEXT_ID })
  circuit.step(fromNext({ _tag: "Created2", handshake: new Uint8Array(64) }))
  return circuit
}

const destroy = (direction: string, circuitId: number, reason: string) => ({
  _tag: direction,
  cell: { _tag: "Destroy", circuitId, reason },
})

const expectViolation = (actions: ReadonlyArray<RelayCircuit.Action>, problem: RegExp) =>
  expect(actions.slice(-2)).toEqual([
    destroy("Backward", PREVIOUS_ID, "PROTOCOL"),
    { _tag: "Closed", problem: expect.stringMatching(problem) },
  ])

describe("a relay refuses to create", () => {
  it.each([
    ["with CREATE", { _tag: "Create", handshake: new Uint8Array(186) }, /obsolete/],
    ["with TAP", { _tag: "Create2", handshakeType: "TAP", handshake: new Uint8Array(186) }, /not supported/],
    ["for another relay", { _tag: "Create2", handshakeType: "NTOR", handshake: new Uint8Array(84) }, /./],
  ] as const)("%s", (_, cell, problem) => {
    const position = { own, previous, testing: false }
    const create = { ...cell, circuitId: PREVIOUS_ID }
    expectViolation(
      RelayCircuit.start(suite, Machine.answerer, position, create, body.subarray(0, 32))[1],
      problem,
    )
  })
})

describe("EXTEND2", () => {
  const [address, identity] = [at("198.51.100.1"), rsa(next.rsaIdentity)]

  it.each([
    ["no identity", extend2(address), /no RSA identity/],
    ["only an Ed25519 identity", extend2(address, ed25519(next.ed25519Identity)), /no RSA identity/],
    ["an identity of zeros", extend2(address, rsa(new Uint8Array(20))), /no RSA identity/],
    ["our RSA identity", extend2(address, rsa(own.rsaIdentity)), /this relay/],
    ["our Ed25519 identity", extend2(address, identity, ed25519(own.ed25519Identity)), /this relay/],
    ["the previous RSA identity", extend2(address, rsa(previous.rsaIdentity)), /previous hop/],
    [
      "the previous Ed25519 identity",
      extend2(address, identity, ed25519(previous.ed25519Identity)),
      /previous hop/,
    ],
    ["no address", extend2(identity), /no address/],
    ["port 0", extend2(at("198.51.100.1", 0), identity), /no address/],
    ["the null addresses", extend2(at("0.0.0.0"), at("::"), identity), /no address/],
    ["private addresses", extend2(at("10.0.0.1"), at("::1"), identity), /private/],
    ["a private address in IPv6 form", extend2(at("::ffff:7f00:1"), identity), /private/],
    ["TAP", { ...extend2(), handshakeType: "TAP" as const }, /TAP/],
  ])("is refused with %s", (_, message, problem) => expectViolation(created().say(message), problem))

  it("is refused outside RELAY_EARLY", () => expectViolation(created().say(extend2(), false), /RELAY_EARLY/))

  it("is refused a second time", () => expectViolation(relaying().say(extend2()), /state Relaying/))

  it("dials a private address on a testing network only", () => {
    const message = extend2(at("10.0.0.1"), at("2001:db8::1"), identity, ed25519(new Uint8Array(32)))
    const dialled = (...addresses: Array<string>) => [
      { target: { endpoints: addresses.map((address) => ({ address })), ed25519Identity: undefined } },
    ]
    expect(created().say(message)).toMatchObject(dialled("2001:db8::1"))
    expect(created({ testing: true }).say(message)).toMatchObject(dialled("10.0.0.1", "2001:db8::1"))
  })

  it("fails if the answer is too long to pass on", () => {
    const { rng, step } = relaying()
    const message = { _tag: "Extended2", handshake: new Uint8Array(507) } as const
    expectViolation(step({ _tag: "Send", message, rng }), /fit/)
  })
})

describe("a relay's circuit", () => {
  it("passes on seven RELAY_EARLY cells after its own EXTEND2, and no more", () => {
    const { pass } = relaying()
    for (let i = 0; i < 7; i++)
      expect(pass(body, true)).toMatchObject([{ cell: { _tag: "RelayEarly", body } }])
    expectViolation(pass(body, true), /over 8/)
  })

  it.each([
    { _tag: "RelayEarly", body },
    { _tag: "Created2", handshake: body },
    { _tag: "CreatedFast", handshake: body },
  ])("closes if the next hop sends $_tag", (cell) =>
    expectViolation(relaying().step(fromNext(cell)), /next hop/),
  )

  it("closes on a cell that no hop can read", () => expectViolation(created().pass(body), /no hop/))

  it("closes on a malformed message", () => {
    const { client, relay } = created()
    const cell = new Uint8Array(509)
    cell.set([2, 0, 0, 0, 1, 0, 0, 0, 0, 0xff, 0xff])
    client.originate(cell)
    expectViolation(relay(cell, false), /RelayMessage/)
  })

  it("passes no DESTROY's reason on, in either direction", () => {
    const cell = { _tag: "Destroy", circuitId: PREVIOUS_ID, reason: 77 } as const
    expect(relaying().step({ _tag: "FromPrevious", cell })[0]).toEqual(
      destroy("Forward", NEXT_ID, "DESTROYED"),
    )
    expect(relaying().step(fromNext(cell))[0]).toEqual(destroy("Backward", PREVIOUS_ID, "DESTROYED"))
  })

  it("is cut short by TRUNCATE, and can then be extended again", () => {
    const { say } = relaying()
    expect(say({ _tag: "Truncate" })).toEqual([
      destroy("Forward", NEXT_ID, "DESTROYED"),
      { _tag: "Detach" },
      { _tag: "Reply", message: { _tag: "Truncated", reason: "REQUESTED" } },
    ])
    expect(say(extend2())).toMatchObject([{ _tag: "Connect" }])
  })

  it.each([
    { _tag: "Connected", streamId: 1, to: undefined },
    { _tag: "Resolved", streamId: 1, answers: [] },
    { _tag: "Extended2", handshake: new Uint8Array(64) },
    { _tag: "Truncated", reason: "NONE" },
    { _tag: "Introduce2", body: new Uint8Array(1) },
    { _tag: "Rendezvous2", body: new Uint8Array(1) },
    {
      _tag: "Extend",
      address: "198.51.100.1",
      port: 1,
      handshake: new Uint8Array(186),
      rsaIdentity: next.rsaIdentity,
    },
  ] as const)("closes on $_tag, which is not for a relay", (message) =>
    expectViolation(created().say(message, true), new RegExp(message._tag)),
  )

  it.each(["EstablishRendezvous", "Introduce1"] as const)("refuses %s as a first hop", (_tag) => {
    const message = { _tag, body: new Uint8Array(20) }
    expectViolation(created({ previous: undefined }).say(message), /first hop/)
    expectViolation(created({}, true).say(message), /first hop/)
    expect(created().say(message)).toEqual([{ _tag: "Onion", message }])
  })

  it("takes one INTRODUCE1", () => {
    const { say } = created()
    const message = { _tag: "Introduce1", body: new Uint8Array(1) } as const
    say(message)
    say({ _tag: "Truncate" })
    expectViolation(say(message), /second/)
  })
})
