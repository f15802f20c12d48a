/**
 * One circuit's part in its guard's path-bias counts (path-spec §7.1, §7.2). A guard can fail the circuits
 * that do not end at an accomplice, until the client builds one that does. So each circuit is an attempt to
 * build, and may be an attempt to use, and either may turn out a failure.
 *
 * Unlike in C tor, a lost link is no failure. Whoever can cut our line could otherwise move the client to
 * another guard. And conflux legs are counted, since they carry most streams. Each leg's machine hears the
 * stream messages of its whole set, because a request and its answer can take different legs.
 */
import * as HashSet from "effect/HashSet"
import type { MessageOf, RelayMessage } from "../../spec/RelayMessage.ts"
import { type Failure, isCut } from "../Failure.ts"
import { none, type Transition } from "../Machine.ts"
import type { Rng } from "../Rng.ts"
import type { Change } from "./PathBias.ts"

/** The states have C tor's names, where it has them. A failed use is counted at once, and so has no state. */
export type State =
  | { readonly _tag: "New" | "BuildAttempted" | "BuildSucceeded" | "AlreadyCounted" }
  /** A leg waits for LINKED. Once that is overdue, the leg is of no use but to learn whether it comes. */
  | { readonly _tag: "Linking" | "LinkOverdue" }
  | Used
  | { readonly _tag: "Probing"; readonly address: string }

interface Used {
  readonly _tag: "UseAttempted" | "UseSucceeded"
  /** The streams whose requests have had no answer. */
  readonly pending: HashSet.HashSet<number>
}

/** What happens to a circuit. */
export type Event =
  | { readonly _tag: "HopAdded"; readonly hop: number }
  | { readonly _tag: "Built" }
  /** It was built ahead, and is to be extended to a hop that someone else chose. */
  | { readonly _tag: "Repurposed" }
  | {
      readonly _tag: "Message"
      readonly direction: "sent" | "received"
      readonly message: RelayMessage
      readonly isLastHop: boolean
    }
  /** We have no more use for it. */
  | { readonly _tag: "Finished"; readonly rng: Rng }
  /** The build or the probe has had all its time. `Silence` says whether that `counts`. */
  | { readonly _tag: "TimedOut"; readonly counts: boolean }
  | { readonly _tag: "Closed"; readonly failure: Failure }

/** The circuit stays open for its verdict: the answer to a BEGIN that is to be sent, or else its LINKED. */
export interface Probe {
  readonly _tag: "Probe"
  readonly target: MessageOf<"Begin">["target"] | undefined
}

/** `Close` is at once, before anything else acts on the message. */
export type Action = Change | Probe | { readonly _tag: "Close" }

type Next = Transition<State, Action>

/** A circuit none of whose hops has counted yet. */
export const start: State = { _tag: "New" }

const PROBE_PORT = 25

const REQUESTS = ["Begin", "BeginDir", "Resolve", "EstablishIntro", "EstablishRendezvous"]

/** An exit gives these reasons if a cell reached it damaged. */
const TAMPERED: ReadonlyArray<unknown> = ["TORPROTOCOL", "DESTROY"]

const isUsed = (state: State): state is Used => "pending" in state

/** Whether we have finished with the circuit, and it is open only for its verdict. */
export const isProbed = ({ _tag }: State): boolean => _tag === "Probing" || _tag === "LinkOverdue"

const undecided = (state: State): ReadonlyArray<Change["stage"]> => {
  if (state._tag === "New" || state._tag === "AlreadyCounted") return []
  return isUsed(state) || state._tag === "Probing" ? ["build", "use"] : ["build"]
}

/** A failed use also counts against building: the circuit was of no use. */
const counted = (state: State, hasFailed: boolean): Next => {
  const _tag = hasFailed ? "Failure" : "Success"
  return [{ _tag: "AlreadyCounted" }, undecided(state).map((stage) => ({ _tag, stage }))]
}

const onSent = (state: State, message: RelayMessage): Next => {
  if (message._tag === "ConfluxLink" && state._tag === "BuildSucceeded") return [{ _tag: "Linking" }, none]
  if (REQUESTS.includes(message._tag)) {
    const asked = (pending: Used["pending"]) =>
      "streamId" in message ? HashSet.add(pending, message.streamId) : pending
    if (isUsed(state)) return [{ ...state, pending: asked(state.pending) }, none]
    if (state._tag === "BuildSucceeded")
      return [{ _tag: "UseAttempted", pending: asked(HashSet.empty()) }, [{ _tag: "Attempt", stage: "use" }]]
  }
  // We gave up on an answer. A guard could let the first stream through and choke the rest, so roll back.
  if (message._tag === "End" && isUsed(state) && HashSet.has(state.pending, message.streamId))
    return [{ _tag: "UseAttempted", pending: HashSet.remove(state.pending, message.streamId) }, none]
  return [state, none]
}

/** Any answer with the last hop's digest shows that the path is whole, a refusal too. */
const onAnswer = (state: Used, message: RelayMessage): Next => {
  const isAnswer = message._tag === "Connected" || message._tag === "Resolved" || message._tag === "End"
  if (!isAnswer || !HashSet.has(state.pending, message.streamId)) return [state, none]
  const reason = message._tag === "End" ? message.reason : undefined
  if (TAMPERED.includes(reason)) return counted(state, true)
  // Old exits say INTERNAL for a network that they cannot reach, so C tor takes it for neither.
  const _tag = reason === "INTERNAL" ? state._tag : "UseSucceeded"
  return [{ _tag, pending: HashSet.remove(state.pending, message.streamId) }, none]
}

/** The address is a nonce, so a cell that the guard has held back cannot pass for the answer. */
const echoes = (message: RelayMessage, address: string): boolean =>
  message._tag === "End" &&
  message.reason === "EXITPOLICY" &&
  message.refused?._tag === "Ipv4" &&
  message.refused.address === address

const onLinked = (state: State): Next => {
  if (state._tag !== "LinkOverdue")
    return [state._tag === "Linking" ? { _tag: "BuildSucceeded" } : state, none]
  // Another leg has taken its place, so it must not join the set.
  const [next, changes] = counted(state, false)
  return [next, [...changes, { _tag: "Close" }]]
}

const onReceived = (state: State, message: RelayMessage): Next => {
  if (message._tag === "ConfluxLinked") return onLinked(state)
  // These are final, even if late. All that follows is up to the other end, which may be hostile.
  const isEstablished = message._tag === "IntroEstablished" || message._tag === "RendezvousEstablished"
  if (isUsed(state)) return isEstablished ? counted(state, false) : onAnswer(state, message)
  return state._tag === "Probing" && (isEstablished || echoes(message, state.address))
    ? counted(state, false)
    : [state, none]
}

/** One step. */
export const step = (state: State, event: Event): Next => {
  switch (event._tag) {
    case "HopAdded":
      // A guard that tags does so at the last hop, so failures before the second would only add noise.
      return state._tag === "New" && event.hop >= 1
        ? [{ _tag: "BuildAttempted" }, [{ _tag: "Attempt", stage: "build" }]]
        : [state, none]
    case "Built":
      return [state._tag === "BuildAttempted" ? { _tag: "BuildSucceeded" } : state, none]
    case "Repurposed":
      return counted(state, false)
    case "Message":
      // The guard has a layer of its own, and could answer in the last hop's place.
      if (!event.isLastHop) return [state, none]
      return (event.direction === "sent" ? onSent : onReceived)(state, event.message)
    case "Finished": {
      if (state._tag === "Linking") return [{ _tag: "LinkOverdue" }, [{ _tag: "Probe", target: undefined }]]
      if (state._tag !== "UseAttempted") return [state, none]
      // Only a request that any exit refuses at once can tell a silent destination from a choked circuit.
      const address = [0, ...event.rng(3)].join(".")
      return [{ _tag: "Probing", address }, [{ _tag: "Probe", target: { host: address, port: PROBE_PORT } }]]
    }
    case "TimedOut":
      return counted(state, event.counts && state._tag !== "UseSucceeded")
    case "Closed":
      return counted(state, isCut(event.failure) && state._tag !== "UseSucceeded")
  }
}
