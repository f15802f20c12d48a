import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Stream from "effect/Stream"
import { InputError } from "../../runtime/errors.ts"
import * as KeyFolders from "../../runtime/node/onion/KeyFolders.ts"
import type { OnionService } from "../../runtime/onion/service/OnionService.ts"
import { parseTarget } from "../../runtime/onion/service/ServiceOptions.ts"
import type { SocketAddress } from "../../runtime/services/Network.ts"
import { TorClient } from "../../runtime/TorClient.ts"
import * as Cli from "../Cli.ts"
import { bootstrap, clientOptions, withStartingClient } from "../ClientOptions.ts"
import * as Output from "../Output.ts"

const STATUS_INTERVAL = 10_000

const parsePorts = (
  texts: ReadonlyArray<string>,
): Either.Either<Record<number, SocketAddress>, InputError> => {
  const refuse = (message: string) => Either.left(new InputError({ message }))
  const ports: Record<number, SocketAddress> = {}
  for (const text of texts) {
    const [, digits, to = digits] = /^(\d{1,5})(?:=(.+))?$/.exec(text) ?? []
    const [port, target] = [Number(digits), parseTarget(to ?? "")]
    if (!target || port < 1 || port > 65535)
      return refuse(`--port ${text} is not PORT, PORT=PORT, PORT=IP:PORT or PORT=unix:PATH.`)
    if (port in ports) return refuse(`--port names port ${port} twice.`)
    ports[port] = target
  }
  return texts.length > 0 ? Either.right(ports) : refuse("Say what to serve, as in --port 80=127.0.0.1:8080.")
}

/** Says the status now, and whenever the service becomes reachable or stops being so. */
const reportStatus = (service: OnionService): Effect.Effect<void> =>
  Stream.tick(STATUS_INTERVAL).pipe(
    Stream.mapEffect(() => service.status),
    Stream.changesWith((a, b) => a.reachable === b.reachable),
    Stream.runForEach(({ message }) => Output.note(message)),
  )

const hangups: Stream.Stream<void> = Stream.asyncPush((emit) => {
  const listener = (): void => void emit.single(undefined)
  return Effect.acquireRelease(
    Effect.sync(() => process.on("SIGHUP", listener)),
    () => Effect.sync(() => process.off("SIGHUP", listener)),
  )
})

const noteClients = (keys: ReadonlyArray<string> | undefined): Effect.Effect<void> => {
  const advice =
    keys?.length === 0 ? " Add a .auth file and send a SIGHUP, or start with --public to admit anyone." : ""
  return Output.note(`Authorized clients: ${keys?.length ?? "anyone"}.${advice}`)
}

const noteError = ({ message }: Error): Effect.Effect<void> =>
  Output.note(`effect-tor: ${Output.printable(message)}`)

/** A reload never opens a private service. A bad file shuts out its own client, and holds up no revocation. */
const followFolder = (service: OnionService, dir: string, wasPrivate: boolean): Effect.Effect<void> => {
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

const config = {
  dir: Cli.option("dir", "DIR", "The service's folder, as C tor's HiddenServiceDir. It is made if need be."),
  ports: Options.repeated(
    Cli.option("port", "PORT=TARGET", "Forward a port to IP:PORT or unix:PATH. May be repeated."),
  ),
  public: Options.boolean("public").pipe(
    Options.withDescription("Admit anyone to a service that was private, now and at later starts."),
  ),
  client: clientOptions,
}

const serve = Command.make("serve", config, (given) =>
  Effect.flatMap(parsePorts(given.ports), (ports) =>
    withStartingClient(given.client, () =>
      Effect.gen(function* () {
        const { access, key } = yield* KeyFolders.open(given.dir, undefined, false)
        if (given.public) yield* access.save(undefined)
        const authorizedClients = given.public ? undefined : access.listed
        const service = yield* (yield* TorClient).hostOnion({ key, authorizedClients, ports, wait: false })
        yield* Effect.forkScoped(followFolder(service, given.dir, authorizedClients !== undefined))
        yield* noteClients(authorizedClients)
        yield* bootstrap
        yield* Output.progress("Publishing the onion service")
        yield* service.reachable
        yield* Output.line(service.address)
        yield* reportStatus(service)
      }),
    ),
  ),
).pipe(
  Command.withDescription(
    "Hosts an onion service, and prints its address once it can be reached. SIGHUP reads DIR/authorized_clients again.",
  ),
)

/** `effect-tor onion`. */
export const onion: Cli.Subcommand = Cli.define(
  Command.make("onion").pipe(Command.withDescription("Onion services."), Command.withSubcommands([serve])),
)
