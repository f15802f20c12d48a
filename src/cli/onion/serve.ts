/** `effect-tor onion serve`. */
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { join } from "node:path"
import { InputError } from "../../runtime/errors.ts"
import type { Site } from "../../runtime/io/Visit.ts"
import type { TorConfig } from "../../runtime/node/config/TorConfig.ts"
import { CLIENTS } from "../../runtime/node/onion/AuthorizedClients.ts"
import * as KeyFolders from "../../runtime/node/onion/KeyFolders.ts"
import { SECRET_KEY } from "../../runtime/node/onion/ServiceKeys.ts"
import { defaultDataDir } from "../../runtime/node/storage/DataDirectory.ts"
import { fileError } from "../../runtime/node/storage/Files.ts"
import type { OnionService } from "../../runtime/onion/service/OnionService.ts"
import { parseTarget } from "../../runtime/onion/service/Ports.ts"
import type { OnionServiceOptions } from "../../runtime/onion/service/ServiceOptions.ts"
import type { SocketAddress } from "../../runtime/services/Network.ts"
import { TorClient } from "../../runtime/TorClient.ts"
import * as Cli from "../Cli.ts"
import { bootstrap, clientOptions, loadSettings, withStartingClient } from "../ClientOptions.ts"
import * as Output from "../Output.ts"
import * as Flags from "./Flags.ts"
import { followFolder, noteClients } from "./Reloading.ts"
import * as SharedFolder from "./SharedFolder.ts"
import * as StaticSite from "./StaticSite.ts"

const STATUS_INTERVAL = 10_000
const STATIC_PORT = 80

const parsePorts = (
  texts: ReadonlyArray<string>,
  isStatic: boolean,
): Either.Either<Record<number, SocketAddress>, InputError> => {
  const refuse = (message: string) => Either.left(new InputError({ message }))
  const ports: Record<number, SocketAddress> = {}
  for (const text of texts) {
    const [, digits, to = digits] = /^(\d{1,5})(?:=(.+))?$/.exec(text) ?? []
    const [port, target] = [Number(digits), parseTarget(to ?? "")]
    if (!target || port < 1 || port > 65535)
      return refuse(`--port ${text} is not PORT, PORT=PORT, PORT=IP:PORT or PORT=unix:PATH.`)
    if (port in ports) return refuse(`--port names port ${port} twice.`)
    if (isStatic && port === STATIC_PORT)
      return refuse(`--static serves port ${port}, so --port cannot name it.`)
    ports[port] = target
  }
  return isStatic || texts.length > 0
    ? Either.right(ports)
    : refuse("Say what to serve, as in --port 80=127.0.0.1:8080 or --static ./site.")
}

/** The keys, also if they are links, the guards, and the files that may name bridges or clients. */
const privatePaths = (
  dir: string | undefined,
  { config, dataDir, log, network, onionAuthDir }: TorConfig,
): ReadonlyArray<string> =>
  [
    ...(dir === undefined ? [] : [dir, join(dir, SECRET_KEY), join(dir, CLIENTS)]),
    dataDir,
    defaultDataDir(),
    onionAuthDir,
    config,
    network,
    log?.file,
  ].filter((path) => typeof path === "string")

const share = (folder: string, hidden: ReadonlyArray<string>): Effect.Effect<Site, InputError> =>
  Effect.gen(function* () {
    const shared = yield* SharedFolder.open(folder, hidden)
    const index = yield* Effect.tryPromise({
      try: () => shared.find([StaticSite.INDEX]),
      catch: fileError("share", folder),
    })
    if (!index)
      yield* Output.note(
        `${folder} has no ${StaticSite.INDEX} and is not listed, so visitors need a file's name.`,
      )
    return { http: StaticSite.listenerOf(shared) }
  })

/** Says the status now, and whenever the service becomes reachable or stops being so. */
const reportStatus = (service: OnionService): Effect.Effect<void> =>
  Stream.tick(STATUS_INTERVAL).pipe(
    Stream.mapEffect(() => service.status),
    Stream.changesWith((a, b) => a.reachable === b.reachable),
    Stream.runForEach(({ message }) => Output.note(message)),
  )

const config = {
  dir: Options.optional(
    Cli.option(
      "dir",
      "DIR",
      "The service's folder, as C tor's HiddenServiceDir. It is made if need be. Without one, the address lasts for this run only.",
    ),
  ),
  ports: Options.repeated(
    Cli.option("port", "PORT=TARGET", "Forward a port to IP:PORT or unix:PATH. May be repeated."),
  ),
  static: Options.optional(
    Cli.option("static", "DIR", "Share this folder on port 80, but no dot file and nothing outside it."),
  ),
  public: Options.boolean("public").pipe(
    Options.withDescription("Admit anyone to a service that was private, now and at later starts."),
  ),
  pow: Options.boolean("pow").pipe(
    Options.withDescription("Under load, ask visitors for proof of work, and serve those first who do most."),
  ),
  frontends: Options.repeated(
    Cli.option(
      "onionbalance-frontend",
      "ADDRESS",
      "Serve this address as an Onionbalance instance, in place of those in DIR/ob_config. May be repeated.",
    ),
  ),
  dangerouslyNonAnonymous: Flags.nonAnonymous,
  client: clientOptions,
}

type Given = Command.Command.ParseConfig<typeof config>

const start = (options: OnionServiceOptions) =>
  Effect.gen(function* () {
    const service = yield* (yield* TorClient).hostOnion({ ...options, wait: false })
    if (options.onionbalanceFrontends)
      yield* Output.note(`Onionbalance instance of ${options.onionbalanceFrontends.join(", ")}.`)
    return service
  })

const startFromFolder = (dir: string, isPublic: boolean, options: OnionServiceOptions) =>
  Effect.gen(function* () {
    const stored = yield* KeyFolders.open(dir, { dangerouslyNonAnonymous: options.dangerouslyNonAnonymous })
    if (isPublic) yield* stored.access.save(undefined)
    const clients = isPublic ? undefined : stored.authorizedClients
    const service = yield* start({
      ...options,
      key: stored.key,
      // The clients come from the folder. To store them there again could undo a revocation.
      access: { ...stored.access, listed: undefined, load: Effect.succeed(clients), save: () => Effect.void },
      authorizedClients: clients,
      onionbalanceFrontends: options.onionbalanceFrontends ?? stored.onionbalanceFrontends,
    })
    yield* Effect.forkScoped(followFolder(service, dir, clients !== undefined))
    yield* noteClients(clients)
    return service
  })

const host = (given: Given, ports: Readonly<Record<number, Site | SocketAddress>>) =>
  Effect.gen(function* () {
    const { dangerouslyNonAnonymous, dir, frontends, pow } = given
    const onionbalanceFrontends = frontends.length > 0 ? frontends : undefined
    const options = { ports, pow, onionbalanceFrontends, dangerouslyNonAnonymous }
    const service = Option.isSome(dir)
      ? yield* startFromFolder(dir.value, given.public, options)
      : yield* Effect.zipLeft(
          start(options),
          Output.note("Without --dir, the address lasts for this run only, and admits anyone who has it."),
        )
    yield* bootstrap
    yield* Output.progress("Publishing the onion service")
    yield* service.reachable
    yield* Output.line(service.address)
    yield* reportStatus(service)
  })

export const serve: Cli.Member = Cli.member(
  "Hosts an onion service, and prints its address once it can be reached. SIGHUP reads DIR/authorized_clients again.",
  Command.make("serve", config, (given) =>
    Effect.gen(function* () {
      const ports: Record<number, Site | SocketAddress> = yield* parsePorts(
        given.ports,
        Option.isSome(given.static),
      )
      if (Option.isSome(given.static))
        ports[STATIC_PORT] = yield* share(
          given.static.value,
          privatePaths(Option.getOrUndefined(given.dir), yield* loadSettings(given.client)),
        )
      yield* withStartingClient(given.client, () => host(given, ports))
    }),
  ),
)
