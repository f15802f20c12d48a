/** A tor's circuits and streams (control-spec §3.10-3.17). */
import * as Effect from "effect/Effect"
import { hasEnded } from "../../protocol/control/View.ts"
import * as Answers from "../../spec/control/Answers.ts"
import * as Statuses from "../../spec/control/Statuses.ts"
import * as Words from "../../spec/control/Words.ts"
import type { EndReason } from "../../spec/Reason.ts"
import { CircuitError } from "../errors.ts"
import { type Call, call, type ControlConnection, understood, within } from "./ControlConnection.ts"
import * as Events from "./Events.ts"
import { ask } from "./Info.ts"
import { type Deadline, type Effectful, NETWORK_TIMEOUT_MS } from "./Methods.ts"

/** Tor puts streams on a `general` circuit by itself, and leaves a `controller` one alone. */
export type CircuitPurpose = "general" | "controller"

/** What circuit to make. */
export interface CircuitOptions {
  /** Fingerprints or nicknames, from the first hop. Without it, tor chooses. */
  readonly path?: ReadonlyArray<string> | undefined
  readonly purpose?: CircuitPurpose | undefined
}

/** Circuits and streams, by the ids that tor gives them. */
export interface CircuitCommands {
  circuits(): ReadonlyArray<Statuses.CircuitStatus>
  /** Starts a circuit and gives its id at once. */
  createCircuit(options?: CircuitOptions): string
  /** Starts a circuit and waits until it is built. One that is not built in time is closed. */
  buildCircuit(options?: CircuitOptions & Deadline): Statuses.CircuitStatus
  /** Starts to add hops. */
  extendCircuit(id: string, path: ReadonlyArray<string>): void
  waitUntilBuilt(id: string, options?: Deadline): Statuses.CircuitStatus
  repurposeCircuit(id: string, purpose: CircuitPurpose): void
  closeCircuit(id: string, options?: { readonly ifUnused?: boolean | undefined }): void
  streams(): ReadonlyArray<Statuses.StreamStatus>
  /** Without a circuit, tor chooses. `hop`, counted from 1, has the stream leave before the last relay. */
  attachStream(id: string, circuitId?: string, options?: { readonly hop?: number | undefined }): void
  /** Changes where a stream leads, before it is attached. */
  redirectStream(id: string, host: string, port?: number): void
  closeStream(id: string, reason?: EndReason): void
}

const pathWord = (path: ReadonlyArray<string>): string => path.map(Words.relayArgument).join(",")

const notBuilt = (id: string, circuit?: Statuses.CircuitStatus): CircuitError => {
  const why = [circuit?.reason, circuit?.remoteReason].filter(Boolean).join(", ")
  return new CircuitError({
    reason: circuit?.reason === "TIMEOUT" ? "timeout" : "destroyed",
    message: circuit
      ? `Tor could not build circuit ${id}: ${why}.`
      : `Tor has no circuit ${id}: it may have failed.`,
  })
}

export const make = (connection: ControlConnection): Effectful<CircuitCommands> => {
  const onId = (
    keyword: string,
    id: string,
    rest: () => ReadonlyArray<string | undefined | false>,
  ): Call<void> => Effect.asVoid(call(connection, keyword, () => [Words.id.parse(id), ...rest()]))
  const circuits = (): Call<Array<Statuses.CircuitStatus>> =>
    ask(connection, ["circuit-status"], (text) => Answers.each(Statuses.circuit, text))
  const createCircuit = ({ path, purpose }: CircuitOptions = {}): Call<string> =>
    Effect.flatMap(
      call(connection, "EXTENDCIRCUIT", () => ["0", path && pathWord(path), purpose && `purpose=${purpose}`]),
      (reply) =>
        understood("EXTENDCIRCUIT", () =>
          Answers.required(Answers.linesOf(reply, "EXTENDED")[0]?.[0], "the id"),
        ),
    )
  const closeCircuit: Effectful<CircuitCommands>["closeCircuit"] = (id, options) =>
    onId("CLOSECIRCUIT", id, () => [options?.ifUnused && "IfUnused"])
  const built = (
    inbox: Events.Inbox<"CIRC">,
    id: string,
    timeout = NETWORK_TIMEOUT_MS,
  ): Call<Statuses.CircuitStatus> =>
    Events.first(inbox, ({ _tag, ...circuit }): Call<Statuses.CircuitStatus> | undefined => {
      if (circuit.id !== id) return undefined
      if (hasEnded(circuit)) return Effect.fail(notBuilt(id, circuit))
      return circuit.status === "BUILT" ? Effect.succeed(circuit) : undefined
    }).pipe(within(timeout, `circuit ${id} to be built`))

  return {
    circuits,
    createCircuit,
    buildCircuit: (options) =>
      Effect.gen(function* () {
        const inbox = yield* Events.open(connection, ["CIRC"])
        const id = yield* createCircuit(options)
        return yield* Effect.onError(built(inbox, id, options?.timeout), () =>
          Effect.ignore(closeCircuit(id)),
        )
      }).pipe(Effect.scoped),
    extendCircuit: (id, path) => onId("EXTENDCIRCUIT", id, () => [pathWord(path)]),
    waitUntilBuilt: (id, options) =>
      Effect.gen(function* () {
        const inbox = yield* Events.open(connection, ["CIRC"])
        const circuit = (yield* circuits()).find((listed) => listed.id === id)
        if (!circuit) return yield* notBuilt(id)
        return circuit.status === "BUILT" ? circuit : yield* built(inbox, id, options?.timeout)
      }).pipe(Effect.scoped),
    repurposeCircuit: (id, purpose) => onId("SETCIRCUITPURPOSE", id, () => [`purpose=${purpose}`]),
    closeCircuit,
    streams: () => ask(connection, ["stream-status"], (text) => Answers.each(Statuses.stream, text)),
    attachStream: (id, circuitId = "0", { hop } = {}) =>
      onId("ATTACHSTREAM", id, () => [Words.id.parse(circuitId), hop !== undefined && `HOP=${hop}`]),
    redirectStream: (id, host, port) => onId("REDIRECTSTREAM", id, () => [host, port?.toString()]),
    closeStream: (id, reason = "MISC") => onId("CLOSESTREAM", id, () => [Words.endReason(reason)]),
  }
}
