/**
 * A leg is one circuit of a tunnel, up to the hop where the streams end. It runs that hop's `Flow` machine.
 */
import type * as Scheduler from "../../protocol/conflux/Scheduler.ts"
import type { SendmeDigest } from "../../protocol/relay-crypto/RelayCipher.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import type { Destination } from "../../protocol/stream/Vegas.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { MessageOf, RelayMessage, StreamMessage } from "../../spec/RelayMessage.ts"
import type { World } from "../services/World.ts"

/** What a leg needs from its circuit. */
export interface Carrier {
  readonly circuitId: number
  /** The most that one DATA holds in the hop's cell format. */
  readonly maxData: number
  /** Gives `undefined` if the circuit has ended. */
  readonly send: (message: RelayMessage) => SendmeDigest | undefined
  /** Ends the circuit, which must then close its tunnel. */
  readonly violation: (problem: string) => void
  /** The same through no fault of the peer's. Only a relay tells the reason. */
  readonly close: (reason: "FINISHED" | "RESOURCELIMIT") => void
  /** The circuit's cells that wait for the link. */
  readonly backlog: () => number
  /**
   * Whether the link has enough of this circuit's cells queued. It calls the tunnel's `resume` when it wants
   * more.
   */
  readonly isBlocked?: (() => boolean) | undefined
}

/** What the hop's handshake settled. */
export interface Terms {
  readonly params: Params
  /** The path to a single onion service is about as short as that to an exit, and has its parameters. */
  readonly destination: Destination | "singleOnion"
  /** Set if the hop negotiated congestion control. */
  readonly sendmeIncrement: number | undefined
}

/** What a tunnel's streams send through. */
export interface Route extends Pick<Carrier, "circuitId" | "violation"> {
  /** The most bytes that it holds back to put them in order. */
  readonly maxHeld: number
  /** Sends any message but DATA. */
  readonly send: (message: StreamMessage) => void
  /** Whether it takes another DATA. Ask before each. */
  readonly hasRoom: () => boolean
  /** How many bytes that DATA may hold. */
  readonly capacity: () => number
  /** Gives whether the circuit is still there. `now` is the World's monotonic time. */
  readonly sendData: (message: MessageOf<"Data">, now: number) => boolean
}

export interface Leg extends Route, Scheduler.Leg, Pick<Carrier, "close"> {
  readonly send: (message: RelayMessage) => void
  /** Gives it a round-trip time, in ms, until SENDMEs do. */
  readonly measured: (rtt: number) => void
  readonly onData: (digest: SendmeDigest) => void
  readonly onSendme: (message: MessageOf<"CircuitSendme">) => void
}

export const make = (
  world: World,
  carrier: Carrier,
  { destination, params, sendmeIncrement }: Terms,
): Leg => {
  const { maxData } = carrier
  let flow =
    sendmeIncrement === undefined
      ? Flow.fixed(params)
      : Flow.congestionControlled(params, destination === "onion" ? "onion" : "exit", sendmeIncrement)
  let firstRtt = Infinity

  const step = (event: Flow.Event): void => {
    const [next, actions] = Flow.step(flow, event)
    flow = next
    for (const action of actions) {
      if (action._tag === "Send") carrier.send(action.message)
      else carrier.violation(action.problem)
    }
  }

  return {
    circuitId: carrier.circuitId,
    maxHeld: 0,
    send: carrier.send,
    violation: carrier.violation,
    close: carrier.close,
    measured: (rtt) => void (firstRtt = rtt),
    rtt: () => Flow.smoothedRtt(flow) || firstRtt,
    windowLeft: () => Flow.windowLeft(flow),
    isInSlowStart: () => Flow.isInSlowStart(flow),
    hasRoom: () => Flow.canSend(flow) && !carrier.isBlocked?.(),
    capacity: () => Flow.capacity(flow, maxData),
    sendData: (message, now) => {
      const digest = carrier.send(message)
      if (digest)
        step({ _tag: "DataSent", tag: digest, room: maxData - message.data.length, now, rng: world.rng })
      return digest !== undefined
    },
    onData: (digest) => step({ _tag: "DataReceived", tag: digest }),
    onSendme: ({ proof }) =>
      step({ _tag: "Sendme", proof, now: world.monotonic(), blocked: carrier.backlog() > params.cellq_high }),
  }
}
