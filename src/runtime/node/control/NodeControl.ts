/** Controllers on Node: for a tor that is running, or for one that we start. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { stat } from "node:fs/promises"
import * as Settings from "../../../spec/control/Settings.ts"
import type { Names } from "../../../spec/Spelling.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import * as ControlConnection from "../../control/ControlConnection.ts"
import * as Controller from "../../control/Controller.ts"
import { type AuthenticationError, type ControllerError, LaunchError } from "../../control/errors.ts"
import { Files } from "../../control/Files.ts"
import type { BootstrapOptions } from "../../control/Lifecycle.ts"
import { InputError } from "../../errors.ts"
import type { Http } from "../../services/Http.ts"
import { layerHttp } from "../http/NodeHttp.ts"
import { layerServices } from "../NodeServices.ts"
import { checkForTor } from "../onion/AuthorizedClients.ts"
import { known } from "../OptionNames.ts"
import { fileError, readUserFile } from "../storage/Files.ts"
import * as TorProcess from "./TorProcess.ts"

const read: Files["Type"]["read"] = (path, what, limit) =>
  Effect.tryPromise({
    // The other side names the path, and reading a pipe or a device could block or use it up.
    try: async () => {
      if (!(await stat(path)).isFile()) throw new Error("it is not a regular file")
    },
    catch: fileError(`read ${what}`, path),
  }).pipe(Effect.zipRight(readUserFile(path, what, limit)))

/** What a controller needs on Node beyond sockets and cryptography. */
export const layerControl: Layer.Layer<Files | Http> = Layer.merge(
  Layer.succeed(Files, { read, checkOnionFolder: checkForTor }),
  layerHttp,
)

const services = Layer.merge(layerServices, layerControl)

export const CONNECT_OPTIONS: Names<Controller.ConnectOptions> = {
  commandTimeout: true,
  cookieFile: true,
  host: true,
  methods: true,
  password: true,
  path: true,
  port: true,
}

/** Connects to a running tor and authenticates. The connection ends with the Scope. */
export const connect = (
  options?: Controller.ConnectOptions,
): Effect.Effect<Controller.Controller, ControllerError | AuthenticationError, Scope.Scope> =>
  Effect.suspend(() => Controller.connect(known("connect", options, CONNECT_OPTIONS))).pipe(
    Effect.provide(services),
    keptOnSuccess,
  )

/** How to start a tor. */
export interface LaunchOptions extends BootstrapOptions {
  /** The program: a path, or a name to look for on PATH. The default is `tor`. */
  readonly binary?: string | undefined
  /** Where tor keeps its state. The default is a temporary folder, removed when tor has stopped. */
  readonly dataDir?: string | undefined
  /** Tor's options. Unless they say otherwise, it has a SOCKS port and a control port that it picks. */
  readonly config?: Settings.Settings | undefined
  /** The path of a torrc, in place of `config`. */
  readonly torrc?: string | undefined
}

export const LAUNCH_OPTIONS: Names<LaunchOptions> = {
  binary: true,
  config: true,
  dataDir: true,
  onProgress: true,
  timeout: true,
  torrc: true,
  untilProgress: true,
}

const torrcOf = ({
  config,
  torrc,
}: LaunchOptions): Effect.Effect<TorProcess.Options["torrc"], InputError> => {
  if (torrc !== undefined)
    return config
      ? Effect.fail(new InputError({ message: "Give either config or torrc." }))
      : Effect.succeed({ file: torrc })
  return ControlConnection.checked("config", () => ({
    text: Settings.flatten(config ?? {})
      .map((setting) => `${Settings.write(setting, " ")}\n`)
      .join(""),
  }))
}

/** How long a tor whose connection has closed gets to exit, so that its reason can be told. */
const EXIT_TIMEOUT_MS = 10_000

/** Starts a tor, waits until it has bootstrapped, and controls it. It ends with the Scope, or when we die. */
export const launch = (
  options: LaunchOptions = {},
): Effect.Effect<Controller.Controller, LaunchError | InputError, Scope.Scope> =>
  Effect.gen(function* () {
    const { binary, dataDir } = known("launch", options, LAUNCH_OPTIONS)
    const tor = yield* TorProcess.start({ binary, dataDirectory: dataDir, torrc: yield* torrcOf(options) })
    const controller = yield* Controller.make(yield* ControlConnection.make(tor.owner))
    const explain = (cause: ControllerError): Effect.Effect<never, LaunchError> => {
      const warnings = tor.warnings() && ` Its last warnings: ${tor.warnings()}`
      if (cause._tag === "TimeoutError")
        return Effect.fail(new LaunchError({ reason: "timeout", message: cause.message + warnings, cause }))
      const otherwise = new LaunchError({ reason: "system", message: cause.message + warnings, cause })
      return Effect.flatten(
        Effect.timeoutTo(tor.exited, {
          duration: EXIT_TIMEOUT_MS,
          onSuccess: (why) => why,
          onTimeout: () => otherwise,
        }),
      )
    }
    yield* Effect.catchAll(controller.waitUntilBootstrapped(options), explain)
    return controller
  }).pipe(Effect.provide(services), keptOnSuccess)
