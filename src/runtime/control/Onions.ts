/** Onion services that a tor hosts (control-spec §3.27 and §3.28). */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import * as Uploads from "../../protocol/control/Uploads.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Answers from "../../spec/control/Answers.ts"
import * as OnionArguments from "../../spec/control/OnionArguments.ts"
import type { Setting } from "../../spec/control/Settings.ts"
import * as Words from "../../spec/control/Words.ts"
import { unknownOption } from "../../spec/Spelling.ts"
import { InputError, OnionError } from "../errors.ts"
import * as Config from "./Config.ts"
import { type Call, call, checked, type ControlConnection, understood, within } from "./ControlConnection.ts"
import * as Events from "./Events.ts"
import type { Files } from "./Files.ts"
import { ask } from "./Info.ts"
import { type Deadline, type Effectful, NETWORK_TIMEOUT_MS } from "./Methods.ts"

/** What every onion service takes. */
export interface OnionOptions extends Deadline {
  /** Where each of the service's ports leads: a port of tor's 127.0.0.1, `address:port` or `unix:PATH`. */
  readonly ports: Readonly<Record<number, number | string>>
  /** Ask visitors for proof of work under load. An object also sets how fast tor answers them. */
  readonly pow?: OnionArguments.Pow | undefined
  /** Keep the service when it is closed here, and when this connection ends. */
  readonly detach?: boolean | undefined
  /** Wait for no upload of its descriptors, for the first (the default), or for all that have begun. */
  readonly wait?: "none" | "first" | "all" | undefined
  /** Called as uploads begin and end, while waiting. */
  readonly onProgress?: ((progress: Uploads.UploadProgress) => void) | undefined
}

/** A service that tor keeps in memory only. */
export interface EphemeralOnionOptions<Key> extends OnionOptions {
  /** The key of an earlier service: `ED25519-V3:` and base64. Without it, tor makes one. */
  readonly key?: Key | undefined
  /** Have tor keep a new key to itself, so that nobody can ever bring the address back. */
  readonly discardKey?: boolean | undefined
  /** Only these clients may connect: their public x25519 keys, in base32. It may not be empty. */
  readonly authorizedClients?: ReadonlyArray<string> | undefined
  /** Gives up the service's anonymity. Tor needs `HiddenServiceSingleHopMode` and `HiddenServiceNonAnonymousMode`. */
  readonly singleHop?: boolean | undefined
  /** Streams on one circuit. */
  readonly maxStreams?: number | undefined
  readonly closeCircuitAtMaxStreams?: boolean | undefined
}

/** A service whose keys tor keeps in a folder. */
export interface OnionOnDiskOptions extends OnionOptions {
  /** An absolute path. Tor makes the folder, and we read the address from it. */
  readonly dir: string
  /** Let tor's group read the folder and the address, as a controller that runs as another user must. */
  readonly groupReadable?: boolean | undefined
}

/** A service that tor is hosting. */
export interface HostedOnion<Key> {
  /** With `.onion`. */
  readonly address: string
  /** Present where tor made a key for an ephemeral service, and was not told to discard it. */
  readonly key: Key | undefined
}

/** Listing and removing services. */
export interface OnionCommands {
  /** The ephemeral services of this connection, or else the detached ones. */
  onions(options?: { readonly detached?: boolean | undefined }): ReadonlyArray<string>
  removeOnion(address: string): void
  /** Takes a service out of tor's configuration. Its folder and keys stay. */
  removeOnionOnDisk(dir: string): void
}

type Key = Redacted.Redacted<string>

/** Starting services. Each ends with its Scope, unless it is detached. */
export interface OnionHosting {
  readonly hostOnion: (options: EphemeralOnionOptions<Key>) => Call<HostedOnion<Key>, Scope.Scope>
  readonly hostOnionOnDisk: (options: OnionOnDiskOptions) => Call<HostedOnion<never>, Scope.Scope>
}

/** Any other option is refused: a misspelt or misplaced `authorizedClients` would open a service to all. */
const OPTIONS: ReadonlyArray<keyof OnionOptions> = ["ports", "pow", "detach", "wait", "onProgress", "timeout"]
const EPHEMERAL_OPTIONS: ReadonlyArray<keyof EphemeralOnionOptions<Key>> = [
  ...OPTIONS,
  "key",
  "discardKey",
  "authorizedClients",
  "singleHop",
  "maxStreams",
  "closeCircuitAtMaxStreams",
]
const ON_DISK_OPTIONS: ReadonlyArray<keyof OnionOnDiskOptions> = [...OPTIONS, "dir", "groupReadable"]

const GROUP = "HiddenServiceOptions"
const DIRECTORY = "HiddenServiceDir"
const HOSTNAME_LIMIT = 256

const published = (inbox: Events.Inbox<"HS_DESC">, address: string, options: OnionOptions): Call<void> => {
  const { wait = "first", onProgress, timeout = NETWORK_TIMEOUT_MS } = options
  if (wait === "none") return Effect.void
  let uploads = Uploads.none
  return Events.first(inbox, (event): Call<void> | undefined => {
    const before = uploads
    uploads = Uploads.step(uploads, Words.serviceId(address), event)
    if (uploads === before) return undefined
    const { uploaded, failed, pending } = uploads
    onProgress?.({ uploaded, failed, pending })
    if (uploaded > 0) return wait === "first" || pending === 0 ? Effect.void : undefined
    const message = `All ${failed} directories refused the onion service's descriptor.`
    return pending === 0 ? Effect.fail(new OnionError({ reason: "publishFailed", message })) : undefined
  }).pipe(
    within(
      timeout,
      () => `an onion service to be published (${uploads.uploaded} uploads done, ${uploads.pending} pending)`,
    ),
  )
}

/** The lines of the group, one list for each service. */
const byService = (lines: ReadonlyArray<Setting>): Array<Array<Setting>> => {
  const services: Array<Array<Setting>> = []
  for (const line of lines) {
    if (line.name === DIRECTORY) services.push([line])
    else services.at(-1)?.push(line)
  }
  return services
}

const isIn = (dir: string, [first]: ReadonlyArray<Setting>): boolean =>
  first?.value?.replace(/\/+$/, "") === dir.replace(/\/+$/, "")

export const make = (
  connection: ControlConnection,
  files: Files["Type"],
): { readonly commands: Effectful<OnionCommands>; readonly hosting: OnionHosting } => {
  /** A service that is not published is removed at once, detached or not: the caller never learns of it. */
  const host = <Added, Hosted extends { readonly address: string }>(
    options: OnionOptions,
    known: ReadonlyArray<string>,
    add: Call<Added>,
    describe: (added: Added) => Call<Hosted>,
    remove: (added: Added) => Call<void>,
  ): Call<Hosted, Scope.Scope> =>
    Effect.scopeWith((scope) =>
      Effect.gen(function* () {
        const unknown = unknownOption(options, known)
        if (unknown) return yield* new InputError({ message: `This kind of onion service ${unknown}.` })
        const inbox = yield* Events.open(connection, ["HS_DESC"])
        return yield* Effect.uninterruptibleMask((restore) =>
          Effect.flatMap(add, (added) => {
            const undo = Effect.ignore(remove(added))
            return restore(
              Effect.tap(describe(added), ({ address }) => published(inbox, address, options)),
            ).pipe(
              Effect.onError(() => undo),
              Effect.tap(() => (options.detach ? Effect.void : Scope.addFinalizer(scope, undo))),
            )
          }),
        )
      }).pipe(Effect.scoped),
    )

  const removeOnion = (address: string): Call<void> =>
    Effect.asVoid(call(connection, "DEL_ONION", () => [Words.serviceId(address)]))

  const addOnion = ({ key, ...options }: EphemeralOnionOptions<Key>): Call<HostedOnion<Key>> =>
    Effect.flatMap(
      call(connection, "ADD_ONION", () => OnionArguments.add(key && Redacted.value(key), options)),
      (reply) =>
        understood("ADD_ONION", () => {
          const { ServiceID, PrivateKey } = Answers.pairsOf(reply)
          const address = `${Words.serviceId(Answers.required(ServiceID, "ServiceID"))}.onion`
          return { address, key: PrivateKey === undefined ? undefined : Redacted.make(PrivateKey) }
        }),
    )

  // Setting one line of the group replaces all of it, so each change reads it first.
  const inTurn = Effect.unsafeMakeSemaphore(1).withPermits(1)
  const reconfigure = (dir: string, service: ReadonlyArray<Setting> | undefined): Call<void> =>
    Effect.gen(function* () {
      const services = byService(yield* Config.get(connection, [GROUP]))
      const others = services.filter((lines) => !isIn(dir, lines))
      if (others.length < services.length === (service !== undefined))
        return yield* new InputError({
          message: `Tor ${service ? "already has an" : "has no"} onion service in ${dir}.`,
        })
      const lines = [...others.flat(), ...(service ?? [])]
      yield* Config.set(connection, lines.length > 0 ? lines : [{ name: DIRECTORY, value: undefined }])
    }).pipe(inTurn)
  const removeOnionOnDisk = (dir: string): Call<void> => reconfigure(dir, undefined)

  const hostOnionOnDisk: OnionHosting["hostOnionOnDisk"] = (options) => {
    const { dir } = options
    const add = checked("The onion service", () => OnionArguments.settings(options)).pipe(
      Effect.tap(() => files.checkOnionFolder?.(dir) ?? Effect.void),
      Effect.flatMap((lines) => reconfigure(dir, lines)),
    )
    const describe = Effect.flatMap(
      files.read(`${dir}/hostname`, "the onion service's address in", HOSTNAME_LIMIT),
      (bytes) =>
        understood("hostname", () => ({
          address: `${Words.serviceId(Bytes.toUtf8(bytes).trim())}.onion`,
          key: undefined,
        })),
    )
    return host(
      options,
      ON_DISK_OPTIONS,
      add,
      () => describe,
      () => removeOnionOnDisk(dir),
    )
  }

  return {
    hosting: {
      hostOnion: (options) =>
        host(options, EPHEMERAL_OPTIONS, addOnion(options), Effect.succeed, ({ address }) =>
          removeOnion(address),
        ),
      hostOnionOnDisk,
    },
    commands: {
      onions: (options) =>
        ask(connection, [`onions/${options?.detached ? "detached" : "current"}`], (text) =>
          text.split("\n").flatMap((id) => (id === "" ? [] : [`${id}.onion`])),
        ),
      removeOnion,
      removeOnionOnDisk,
    },
  }
}
