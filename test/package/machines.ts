/** A user's program that drives every machine. machines.test.ts runs it, and install.test.ts checks its types. */
import {
  Circuit,
  Flow,
  Guards,
  Handshake,
  HopLayer,
  Link,
  nobleSuite as suite,
  RelayCircuit,
  RelayKeys,
  Rules,
  seededRng,
  Stream,
  type Transition,
} from "effect-tor/protocol"
import { type CircuitCell, RelayMessage, resolveParams } from "effect-tor/spec"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"

const now = Date.UTC(2026, 0, 1)
const rng = seededRng(new Uint8Array(32))
const params = resolveParams()
const keys = RelayKeys.generate(suite, rng)
export const identity = RelayKeys.identityOf(suite, keys)
const target = { ...identity, endpoints: [{ address: "192.0.2.1", port: 9001 }] }

/** Holds a machine's state, and the actions that have not been taken yet. */
const machine = <State, Event, Action extends { readonly _tag: string }>(
  step: (state: State, event: Event) => Transition<State, Action>,
  [state, first]: Transition<State, Action>,
) => {
  const actions = [...first]
  return {
    state: () => state,
    step: (event: Event) => {
      const [next, more] = step(state, event)
      state = next
      actions.push(...more)
    },
    take: <Tag extends Action["_tag"]>(tag: Tag) => {
      const at = actions.findIndex(({ _tag }) => _tag === tag)
      if (at < 0) throw new Error(`No ${tag} among ${actions.map(({ _tag }) => _tag).join(", ")}.`)
      return actions.splice(at, 1)[0] as Action & { readonly _tag: Tag }
    },
  }
}

export const link = () => {
  const { credentials } = RelayKeys.certify(suite, rng, keys, now)
  const tls = { certificate: credentials.tlsCertificate, exportKey: () => new Uint8Array(32) }
  const common = { suite, tls, peerAddress: undefined, random: rng(32) }
  const client = machine(Link.step, Link.start({ ...common, role: "initiator", expected: identity }))
  const relay = machine(
    Link.step,
    Link.start({ ...common, role: "responder", relay: { credentials, addresses: [] } }),
  )
  relay.step({ bytes: client.take("Transmit").bytes, now })
  client.step({ bytes: relay.take("Transmit").bytes, now })
  relay.step({ bytes: client.take("Transmit").bytes, now })
  return { states: [client.state()._tag, relay.state()._tag], peer: client.take("Opened").link.peer }
}

/** Makes a hop with congestion control, opens a stream on it, and sends full cells until a SENDME is due. */
export const circuit = (increment: number) => {
  const hop = { ...target, ntorKey: keys.ntor.publicKey, supports: () => true }
  const offer = Either.getOrThrow(Handshake.offer(suite, hop, increment, rng(32)))
  const client = machine(Circuit.step, Circuit.start(suite, 0x80000001, offer))
  const create: CircuitCell = client.take("Transmit").cell
  if (create._tag !== "Create2") throw new Error(`A circuit began with ${create._tag}.`)
  const answerer = { ...identity, ntorKeys: [keys.ntor], sendmeIncrement: increment }
  const position = { own: identity, previous: undefined, testing: false }
  const relay = machine(RelayCircuit.step, RelayCircuit.start(suite, answerer, position, create, rng(32)))
  client.step({ _tag: "Cell", cell: relay.take("Backward").cell })
  const added = client.take("HopAdded")
  const terms = RelayCircuit.termsOf(relay.state())!

  const forward = (message: RelayMessage) => {
    client.step({ _tag: "Send", hop: 0, message, rng })
    const { cell, tag } = client.take("Transmit")
    relay.step({ _tag: "FromPrevious", cell })
    return { sent: tag!, received: relay.take("Deliver") }
  }
  const backward = (message: RelayMessage) => {
    relay.step({ _tag: "Send", message, rng })
    client.step({ _tag: "Cell", cell: relay.take("Backward").cell })
    return client.take("Deliver").message
  }

  const request = { _tag: "BeginDir", streamId: 1 } as const
  const opener = machine(
    Stream.step,
    Stream.start("opener", request, Stream.congestionControlled(params, "client")),
  )
  const acceptor = machine(
    Stream.step,
    Stream.start("acceptor", request, Stream.congestionControlled(params, "exit")),
  )
  forward(opener.take("Send").message)
  acceptor.step({ _tag: "Accept", to: undefined })
  const connected = backward(acceptor.take("Send").message)
  if ("streamId" in connected) opener.step({ _tag: "Message", message: connected })

  const sender = machine(Flow.step, [Flow.congestionControlled(params, "exit", added.sendmeIncrement!), []])
  const receiver = machine(Flow.step, [Flow.congestionControlled(params, "exit", terms.sendmeIncrement!), []])
  const maxData = Circuit.maxData(client.state(), 0)!
  let delivered = 0
  for (let i = 0; i < increment && Flow.canSend(sender.state()) && Stream.canSend(opener.state()); i++) {
    const data = new Uint8Array(Flow.capacity(sender.state(), maxData))
    const { sent, received } = forward({ _tag: "Data", streamId: 1, data })
    opener.step({ _tag: "DataSent", length: data.length })
    sender.step({ _tag: "DataSent", tag: sent, room: maxData - data.length, now, rng })
    receiver.step({ _tag: "DataReceived", tag: received.tag })
    if (received.message._tag !== "CircuitSendme")
      acceptor.step({ _tag: "Message", message: received.message })
    delivered += acceptor.take("Deliver").data.length
  }
  const { proof } = receiver.take("Send").message
  const [, objections] = Flow.step(sender.state(), { _tag: "Sendme", proof, now: now + 100, blocked: false })

  const [stream, beyond] = [opener.state()._tag, Circuit.maxData(client.state(), 1)]
  client.step({ _tag: "Close" })
  relay.step({ _tag: "FromPrevious", cell: client.take("Transmit").cell })
  const closed = [Circuit.maxData(client.state(), 0), RelayCircuit.termsOf(relay.state())]
  return { added, terms, stream, delivered, objections, beyond, closed }
}

/** Sends a DROP through two layers, and gives what each hop makes of it. */
export const layers = () => {
  const ends = () => {
    const material = Redacted.make(rng(92))
    return [HopLayer.make(suite, material, "initiator"), HopLayer.make(suite, material, "responder")] as const
  }
  const [near, far] = [ends(), ends()]
  const { body } = Either.getOrThrow(HopLayer.seal(far[0], { _tag: "Drop" }, rng))
  near[0].wrap(body)
  return [near, far].map(
    ([, layer]) => layer.unwrap(body, false) && Either.getOrThrow(RelayMessage.decode(body))._tag,
  )
}

/** Uses one circuit through a bridge, and gives what is to be stored afterwards. */
export const guards = (stored: Guards.Stored, at: number) => {
  const run = machine(Guards.step, Guards.start(stored, Guards.fromBridges([target], Rules.none)))
  run.step({ _tag: "Select", circuit: 1, request: { usage: "data" }, now: at, seed: rng(32) })
  run.step({ _tag: "Succeeded", circuit: run.take("Build").circuit, now: at, seed: rng(32) })
  run.take("Use")
  return Guards.storedOf(run.state())
}
