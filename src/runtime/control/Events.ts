/** Subscriptions to a tor's events. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Mailbox from "effect/Mailbox"
import type * as Scope from "effect/Scope"
import type { EventOf } from "../../spec/control/Event.ts"
import type { Call, ControlConnection } from "./ControlConnection.ts"
import { ControlError } from "./errors.ts"

/** Tor cannot be slowed without holding up answers, so a subscription that falls this far behind fails. */
export const MAX_UNREAD: number = 100_000

/** Events that wait to be taken. After a failure, those before it are still delivered. */
export type Inbox<Name extends string> = Mailbox.ReadonlyMailbox<EventOf<Name>, ControlError>

/** Collects events from the moment that it returns, until the Scope closes. */
export const open = <Name extends string>(
  connection: ControlConnection,
  names: ReadonlyArray<Name>,
): Call<Inbox<Name>, Scope.Scope> =>
  Effect.gen(function* () {
    const inbox = yield* Mailbox.make<EventOf<Name>, ControlError>({
      capacity: MAX_UNREAD,
      strategy: "dropping",
    })
    let failed = false
    const onError = (error: ControlError): void => {
      failed = true
      inbox.unsafeDone(Exit.fail(error))
    }
    yield* Effect.addFinalizer(() => inbox.end)
    yield* connection.listen({
      names: names.map((name) => name.toUpperCase()),
      onError,
      onEvent: (event) => {
        if (failed || inbox.unsafeOffer(event as EventOf<Name>)) return
        onError(
          new ControlError({ reason: "tooManyEvents", message: `${MAX_UNREAD} events were left unread.` }),
        )
      },
    })
    return inbox
  })

/** Takes events until `decide` gives a result. For use within the subscription's Scope. */
export const first = <Name extends string, A>(
  inbox: Inbox<Name>,
  decide: (event: EventOf<Name>) => Call<A> | undefined,
): Call<A> =>
  inbox.take.pipe(
    Effect.catchTag("NoSuchElementException", () => Effect.interrupt),
    Effect.flatMap((event) => decide(event) ?? first(inbox, decide)),
  )
