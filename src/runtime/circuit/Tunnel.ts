/**
 * The streams between two ends, a client and an exit or an onion service, as one circuit sees them. Each end
 * runs one of these. Flow control belongs to the circuit's leg, and acts as cells arrive. The streams are the
 * circuit's own, unless it becomes a leg of a conflux set: then they are the set's.
 */
import * as Effect from "effect/Effect"
import * as Linking from "../../protocol/conflux/Linking.ts"
import type { SendmeDigest } from "../../protocol/relay-crypto/RelayCipher.ts"
import type { MessageOf, RelayMessage, StreamMessage } from "../../spec/RelayMessage.ts"
import type { TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { World } from "../services/World.ts"
import type { ConfluxSet, Member } from "./ConfluxSet.ts"
import * as Leg from "./Leg.ts"
import * as Streams from "./Streams.ts"

export type { Incoming, Outgoing } from "./Streams.ts"

export interface Options extends Streams.Options {
  /** Lets an exit take legs. It gives the set with a nonce, or `undefined` if there is no room for a new one. */
  readonly setFor?: ((nonce: Uint8Array, options: Streams.Options) => ConfluxSet | undefined) | undefined
}

/** What a circuit passes on to its tunnel. */
export type Message = StreamMessage | Linking.Message | MessageOf<"CircuitSendme" | "ConfluxSwitch">

export const isForTunnel = (message: RelayMessage): message is Message =>
  "streamId" in message || message._tag === "CircuitSendme" || message._tag.startsWith("Conflux")

export interface Tunnel extends Pick<Streams.Streams, "open" | "resolve" | "count"> {
  /** Makes a client's unused circuit, with congestion control, a leg of a set. The caller sets the deadline. */
  readonly link: (set: ConfluxSet) => Effect.Effect<void, TorError>
  /** For the circuit: a message from the other end. */
  readonly receive: (message: Message, digest: SendmeDigest) => void
  /** For the circuit: the link takes cells again. */
  readonly resume: () => void
  /** For the circuit: it has ended. */
  readonly close: (error: TorError) => void
}

export const make = (world: World, carrier: Leg.Carrier, options: Options): Tunnel => {
  const leg = Leg.make(world, carrier, options)
  const changed = Signal.make()
  let streams = Streams.make(world, leg, options)
  let linking = Linking.start(options.setFor !== undefined, options.sendmeIncrement !== undefined)
  let isUsed = false
  /** At a client, the set that it has asked to join. */
  let wanted: ConfluxSet | undefined
  let member: Member | undefined
  let failure: TorError | undefined

  const admit = (link: MessageOf<"ConfluxLink">): void => {
    const set = options.setFor?.(link.nonce, options)
    if (!set) return leg.close("RESOURCELIMIT")
    join(set, link)
    if (member) step({ _tag: "Admitted", nonce: set.nonce, ...set.counts(), now: world.monotonic() })
  }

  const join = (set: ConfluxSet, terms: Parameters<ConfluxSet["add"]>[1]): void => {
    member = failure ? undefined : set.add(leg, terms)
    if (member) streams = set.streams
    changed.notify()
  }

  const step = (event: Linking.Event): void => {
    const [next, actions] = Linking.step(linking, event)
    linking = next
    for (const action of actions) {
      switch (action._tag) {
        case "Send":
          leg.send(action.message)
          break
        case "Admit":
          admit(action.link)
          break
        case "Join":
          join(wanted!, action)
          break
        case "Measured":
          leg.measured(action.rtt)
          streams.resume()
          break
        case "Violation":
          ;(member ?? leg).violation(action.problem)
      }
    }
  }

  const onStreamMessage = (message: StreamMessage): void => {
    if (member) return member.receive(message)
    isUsed = true
    streams.receive(message)
  }

  return {
    open: (request) => streams.open(request),
    resolve: (name) => streams.resolve(name),
    count: () => streams.count(),
    link: (set) =>
      Effect.suspend(() => {
        wanted = set
        step({ _tag: "Link", nonce: set.nonce, now: world.monotonic() })
        return changed.until(() => (failure ? Effect.fail(failure) : member && Effect.void))
      }),
    receive: (message, digest) => {
      switch (message._tag) {
        case "Data":
          leg.onData(digest)
          return failure ? undefined : onStreamMessage(message)
        case "CircuitSendme":
          leg.onSendme(message)
          return streams.resume()
        case "ConfluxSwitch":
          return member ? member.onSwitch(message.seqnum) : leg.violation("SWITCH came outside a conflux set")
        case "ConfluxLink":
        case "ConfluxLinked":
        case "ConfluxLinkedAck":
          return step({ _tag: "Message", message, isUsed, now: world.monotonic() })
        default:
          return onStreamMessage(message)
      }
    },
    resume: () => streams.resume(),
    close: (error) => {
      failure ??= error
      if (member) member.leave(error)
      else streams.close(error)
      changed.notify()
    },
  }
}
