import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { describe, expect, it } from "vitest"
import * as X25519 from "../../../../src/protocol/crypto/X25519.ts"
import * as Negotiation from "../../../../src/protocol/handshake/Negotiation.ts"
import * as NtorV3 from "../../../../src/protocol/handshake/NtorV3.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Protocols from "../../../../src/spec/document/Protocols.ts"
import { hex, rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("cgo")
const key = X25519.fromSecret(suite, rng(32))
const identity = { rsaIdentity: rng(20), ed25519Identity: rng(32) }
const relay = { ...identity, ntorKeys: [key], sendmeIncrement: 31 as number | undefined, cgo: true }
const verification = Bytes.fromUtf8("circuit extend")
const AS_C_TOR = { cgo: true, preferNtorV3: true }
const MODERN = "FlowCtrl=1-2 Relay=2-6"

const offer = (protocols: string, asked: number | undefined, options?: Negotiation.OfferOptions) => {
  const supports = Protocols.supports.bind(undefined, Protocols.of(protocols))
  const target = { ...identity, endpoints: [], ntorKey: key.publicKey, supports }
  return Either.getOrThrow(Negotiation.offer(suite, target, asked, rng(32), options))
}
const opened = ({ request }) => Either.getOrThrow(NtorV3.open(suite, relay, verification, request))
const answer = (handshake: Uint8Array, own = relay) =>
  Negotiation.answer(
    suite,
    own,
    { _tag: "Create2", circuitId: 1, handshakeType: "NTOR_V3", handshake },
    rng(32),
  )
const problemOf = (result) => result.left?.message

describe("a client", () => {
  it.each([
    ["an exit with the cipher", MODERN, 31, AS_C_TOR, "02 0100 03020206"],
    ["such an exit, with the cipher turned off", MODERN, 31, { preferNtorV3: true }, "01 0100"],
    ["such an exit, with no options", MODERN, 31, undefined, "01 0100"],
    ["another hop with the cipher", MODERN, undefined, AS_C_TOR, "00"],
    ["such a hop, with no options", MODERN, undefined, undefined, "ntor"],
    ["an exit without the cipher", "FlowCtrl=1-2 Relay=2-5", 31, AS_C_TOR, "01 0100"],
    ["an exit that takes no subprotocol request", "FlowCtrl=1-2 Relay=2-4,6", 31, AS_C_TOR, "01 0100"],
    ["another hop without the cipher", "FlowCtrl=1-2 Relay=2-4", undefined, AS_C_TOR, "ntor"],
    ["an exit without congestion control", "FlowCtrl=1 Relay=2-6", 31, AS_C_TOR, "ntor"],
  ])("asks of %s", (_, protocols, asked, options, expected) => {
    const made = offer(protocols, asked, options)
    expect(made.kind === "NTOR" ? "ntor" : opened(made).message).toEqual(
      expected === "ntor" ? "ntor" : hex(expected),
    )
  })

  it("shares 160 bytes of key and KH with the relay", () => {
    const made = offer(MODERN, 31, AS_C_TOR)
    const theirs = Either.getOrThrow(answer(made.request))
    const ours = Either.getOrThrow(made.finish(theirs.reply))
    expect([ours.cipher, theirs.cipher, Redacted.value(ours.keyMaterial).length]).toEqual(["cgo", "cgo", 180])
    expect(Redacted.value(ours.keyMaterial)).toEqual(Redacted.value(theirs.keyMaterial))
  })

  it.each([
    ["takes the cipher and declines congestion control", 31, "00", /without congestion control/],
    ["grants congestion control unasked", undefined, "01 02011f", /unasked/],
  ])("refuses a relay that %s", (_, asked, message, problem) => {
    const made = offer(MODERN, asked, AS_C_TOR)
    const { reply } = Either.getOrThrow(opened(made).answer(hex(message), rng(32)))
    expect(problemOf(made.finish(reply))).toMatch(problem)
  })
})

describe("a relay", () => {
  const asking = (message: string) => {
    const target = { ...identity, ntorKey: key.publicKey }
    return Either.getOrThrow(NtorV3.begin(suite, target, { message: hex(message), verification }, rng(32)))
      .request
  }

  it.each([
    ["the cipher without congestion control", "01 03020206", {}, /needs congestion control/],
    [
      "the cipher, if it declines congestion control",
      "02 0100 03020206",
      { sendmeIncrement: undefined },
      /needs/,
    ],
    ["the cipher, if it lacks it", "02 0100 03020206", { cgo: false }, /not supported/],
    ["another version", "02 0100 03020207", {}, /not supported/],
    ["another protocol", "02 0100 03020306", {}, /not supported/],
    ["the cipher and more", "02 0100 030402060207", {}, /not supported/],
    ["half a subprotocol", "02 0100 030102", {}, /SubprotocolRequest/],
  ])("refuses a request for %s", (_, message, own, problem) =>
    expect(problemOf(answer(asking(message), { ...relay, ...own }))).toMatch(problem),
  )

  it.each(["00", "01 0100", "02 0100 0300"])("keeps to the old cipher after %s", (message) =>
    expect(Either.getOrThrow(answer(asking(message))).cipher).toBe("tor1"),
  )
})
