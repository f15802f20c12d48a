/**
 * The controller's end of a connection to C tor's control port (control-spec §1, §4.1). Answers carry no id:
 * tor gives them in the order of the commands, with events in between. So this machine keeps the commands
 * that wait in a queue, and an answer with none waiting closes the connection. `Ticket` is whatever the
 * caller knows a command by.
 */
import * as Chunk from "effect/Chunk"
import * as Either from "effect/Either"
import * as Reply from "../../spec/control/Reply.ts"
import * as Framing from "./Framing.ts"

/** How many commands may wait for their answers. */
export const MAX_PENDING: number = 65_536

/** Why a command got no answer. The message is a sentence. */
export interface Failure {
  readonly reason: Framing.Failure["reason"] | "closed" | "tooManyCommands"
  readonly message: string
}

export type State<Ticket> =
  | { readonly _tag: "Open"; readonly framing: Framing.Framing; readonly pending: Chunk.Chunk<Ticket> }
  | { readonly _tag: "Closed"; readonly failure: Failure }

export type Input<Ticket> =
  /** `bytes` are one encoded command. */
  | { readonly _tag: "Send"; readonly ticket: Ticket; readonly bytes: Uint8Array }
  | { readonly _tag: "Received"; readonly bytes: Uint8Array }
  | { readonly _tag: "Lost"; readonly message: string }

export type Action<Ticket> =
  | { readonly _tag: "Write"; readonly bytes: Uint8Array }
  | { readonly _tag: "Answer"; readonly ticket: Ticket; readonly reply: Reply.Reply }
  | { readonly _tag: "Fail"; readonly ticket: Ticket; readonly failure: Failure }
  | { readonly _tag: "Event"; readonly reply: Reply.Reply }
  | { readonly _tag: "Close"; readonly failure: Failure }

type Step<Ticket> = readonly [State<Ticket>, ReadonlyArray<Action<Ticket>>]

/** A connection on which nothing has been said. */
export const open = <Ticket>(limits?: Framing.Limits): State<Ticket> => ({
  _tag: "Open",
  framing: Framing.start(limits),
  pending: Chunk.empty(),
})

const close = <Ticket>(
  before: Array<Action<Ticket>>,
  pending: Chunk.Chunk<Ticket>,
  failure: Failure,
): Step<Ticket> => [
  { _tag: "Closed", failure },
  [
    ...before,
    ...Array.from(pending, (ticket) => ({ _tag: "Fail", ticket, failure }) as const),
    { _tag: "Close", failure },
  ],
]

const receive = <Ticket>(
  state: Extract<State<Ticket>, { _tag: "Open" }>,
  bytes: Uint8Array,
): Step<Ticket> => {
  const [framing, replies] = Framing.push(state.framing, bytes)
  const actions: Array<Action<Ticket>> = []
  let { pending } = state
  for (const reply of replies) {
    if (Reply.isEvent(reply)) actions.push({ _tag: "Event", reply })
    else if (Chunk.isNonEmpty(pending)) {
      actions.push({ _tag: "Answer", ticket: Chunk.headNonEmpty(pending), reply })
      pending = Chunk.tailNonEmpty(pending)
    } else
      return close(actions, pending, { reason: "protocol", message: "Tor sent an answer to no command." })
  }
  return Either.isRight(framing)
    ? [{ _tag: "Open", framing: framing.right, pending }, actions]
    : close(actions, pending, { ...framing.left, message: `Tor sent ${framing.left.message}.` })
}

/** Every ticket gets exactly one Answer or Fail. */
export const step = <Ticket>(state: State<Ticket>, input: Input<Ticket>): Step<Ticket> => {
  if (state._tag === "Closed")
    return [
      state,
      input._tag === "Send" ? [{ _tag: "Fail", ticket: input.ticket, failure: state.failure }] : [],
    ]
  switch (input._tag) {
    case "Send": {
      const { ticket, bytes } = input
      if (state.pending.length < MAX_PENDING)
        return [{ ...state, pending: Chunk.append(state.pending, ticket) }, [{ _tag: "Write", bytes }]]
      const message = `${MAX_PENDING} commands are already waiting for tor.`
      return [state, [{ _tag: "Fail", ticket, failure: { reason: "tooManyCommands", message } }]]
    }
    case "Received":
      return receive(state, input.bytes)
    case "Lost":
      return close([], state.pending, { reason: "closed", message: input.message })
  }
}
