/** The relay's circuit machine, with a client's layer to talk to it. */
import * as Either from "effect/Either"
import * as X25519 from "../../src/protocol/crypto/X25519.ts"
import * as Negotiation from "../../src/protocol/handshake/Negotiation.ts"
import type { Position } from "../../src/protocol/relay/Extension.ts"
import * as RelayCircuit from "../../src/protocol/relay/RelayCircuit.ts"
import * as HopLayer from "../../src/protocol/relay-crypto/HopLayer.ts"
import type { LinkSpecifier } from "../../src/spec/LinkSpecifier.ts"
import type { MessageOf, RelayMessage } from "../../src/spec/RelayMessage.ts"
import { rngOf, suite } from "./suites.ts"

export const [PREVIOUS_ID, NEXT_ID] = [7, 9]

const identity = (byte: number) => ({
  rsaIdentity: new Uint8Array(20).fill(byte),
  ed25519Identity: new Uint8Array(32).fill(byte),
})
export const [own, previous, next] = [identity(1), identity(2), identity(3)]

const ntor = X25519.fromSecret(suite, rngOf("ntor")(32))
export const answerer = { ...own, ntorKeys: [ntor], sendmeIncrement: 31 }

export const at = (address: string, port = 443): LinkSpecifier => ({
  _tag: address.includes(":") ? "Ipv6" : "Ipv4",
  address,
  port,
})
export const rsa = (bytes: Uint8Array): LinkSpecifier => ({ _tag: "RsaIdentity", identity: bytes })
export const ed25519 = (bytes: Uint8Array): LinkSpecifier => ({ _tag: "Ed25519Identity", identity: bytes })

export const extend2 = (...links: Array<LinkSpecifier>): MessageOf<"Extend2"> => ({
  _tag: "Extend2",
  linkSpecifiers: links.length > 0 ? links : [at("198.51.100.1"), rsa(next.rsaIdentity)],
  handshakeType: "NTOR",
  handshake: new Uint8Array(84).fill(5),
})

/** A circuit that has just been created, by default as a middle hop. */
export const created = (position: Partial<Position> = {}, fast = false) => {
  const rng = rngOf("circuit")
  const target = { ...own, endpoints: [], ntorKey: ntor.publicKey, supports: () => true }
  const offer = fast
    ? Negotiation.offerFast(suite, rng(20))
    : Either.getOrThrow(Negotiation.offer(suite, target, 31, rng(32)))
  const cell = { circuitId: PREVIOUS_ID, handshake: offer.request }
  const [first, [answer]] = RelayCircuit.start(
    suite,
    answerer,
    { own, previous, testing: false, ...position },
    fast ? { _tag: "CreateFast", ...cell } : { _tag: "Create2", handshakeType: "NTOR_V3", ...cell },
    rng(32),
  )
  const reply = (answer as { cell: { handshake: Uint8Array } }).cell.handshake
  const client = HopLayer.make(suite, Either.getOrThrow(offer.finish(reply)).keyMaterial, "initiator")
  let state = first
  const step = (event: RelayCircuit.Event) => {
    const [after, actions] = RelayCircuit.step(state, event)
    state = after
    return actions.filter(({ _tag }) => _tag !== "Recognized")
  }
  const relay = (body: Uint8Array, early: boolean) =>
    step({
      _tag: "FromPrevious",
      cell: { _tag: early ? "RelayEarly" : "Relay", circuitId: PREVIOUS_ID, body },
    })
  return {
    client,
    rng,
    step,
    relay,
    tag: () => state._tag,
    /** A message for this hop. */
    say: (message: RelayMessage, early = message._tag === "Extend2") =>
      relay(Either.getOrThrow(HopLayer.seal(client, message, rng)).body, early),
    /** A cell for a later hop. */
    pass: (inner: Uint8Array, early = false) => {
      const body = Uint8Array.from(inner)
      client.wrap(body)
      return relay(body, early)
    },
  }
}
