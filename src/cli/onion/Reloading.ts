/** A running service reads its clients again at each SIGHUP. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as KeyFolders from "../../runtime/node/onion/KeyFolders.ts"
import type { OnionService } from "../../runtime/onion/service/OnionService.ts"
import * as Output from "../Output.ts"

const hangups: Stream.Stream<void> = Stream.asyncPush((emit) => {
  const listener = (): void => void emit.single(undefined)
  return Effect.acquireRelease(
    Effect.sync(() => process.on("SIGHUP", listener)),
    () => Effect.sync(() => process.off("SIGHUP", listener)),
  )
})

/** Says who is admitted. */
export const noteClients = (keys: ReadonlyArray<string> | undefined): Effect.Effect<void> => {
  const advice =
    keys?.length === 0
      ? " Add one with onion client add and send a SIGHUP, or start with --public to admit anyone."
      : ""
  return Output.note(`Authorized clients: ${keys?.length ?? "anyone"}.${advice}`)
}

const noteError = ({ message }: Error): Effect.Effect<void> =>
  Output.note(`effect-tor: ${Output.printable(message)}`)

/** A reload never opens a private service. A bad file shuts out its own client, and holds up no revocation. */
export const followFolder = (
  service: OnionService,
  dir: string,
  wasPrivate: boolean,
): Effect.Effect<void> => {
  const read = KeyFolders.reloader(dir, wasPrivate)
  const reload = Effect.gen(function* () {
    const { keys, problem } = yield* read
    if (problem) yield* noteError(problem)
    const admit = (clients: typeof keys) =>
      Effect.zipRight(service.setAuthorizedClients(clients), noteClients(clients))
    // More keys than a descriptor has room for.
    yield* Effect.catchTag(admit(keys), "InputError", (error) => Effect.zipRight(noteError(error), admit([])))
  }).pipe(Effect.catchAll(noteError))
  // The next signal does not wait until the last one's descriptors are published.
  return Stream.runDrain(Stream.flatMap(hangups, () => reload, { switch: true }))
}
