/** The files by which a HiddenServiceDir is a single onion service's, or an Onionbalance instance's. */
import * as Effect from "effect/Effect"
import * as fs from "node:fs/promises"
import { join } from "node:path"
import * as Onionbalance from "../../../protocol/onion/Onionbalance.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import { InputError, type StorageError } from "../../errors.ts"
import { unless } from "../storage/FileLock.ts"
import { fileError } from "../storage/Files.ts"
import * as NodeStorage from "../storage/NodeStorage.ts"
import * as ClientKeyFiles from "./ClientKeyFiles.ts"

const NON_ANONYMOUS = "onion_service_non_anonymous"
const ONIONBALANCE = "ob_config"

/** A link that leads nowhere counts. */
const exists = (path: string): Effect.Effect<boolean, InputError> =>
  Effect.tryPromise({
    try: async () => (await fs.lstat(path).catch(unless("ENOENT"))) !== undefined,
    catch: fileError("look for", path),
  })

/**
 * Keeps a key to the mode that it was made for: an address whose place has been shown cannot be hidden again.
 * A folder is marked before it has a key, and never later.
 */
export const settleAnonymity = (
  dir: string,
  hasKey: boolean,
  isNonAnonymous: boolean,
): Effect.Effect<void, InputError | StorageError> =>
  Effect.gen(function* () {
    const isMarked = yield* exists(join(dir, NON_ANONYMOUS))
    if (isMarked === isNonAnonymous) return
    if (!isMarked && !hasKey) return yield* NodeStorage.at(dir).write(NON_ANONYMOUS, Bytes.empty)
    return yield* new InputError({
      message: isMarked
        ? `${dir} is the folder of a single onion service, whose place is no secret. Use a new folder for an anonymous service, or say dangerouslyNonAnonymous (--dangerously-non-anonymous).`
        : `The key in ${dir} was made for an anonymous service. Use a new folder or, if C tor has served it as a single onion service, make the empty file ${NON_ANONYMOUS} there.`,
    })
  })

/** The frontends that a folder's `ob_config` names, if it has one. */
export const frontendsIn = (dir: string): Effect.Effect<ReadonlyArray<string> | undefined, InputError> =>
  Effect.gen(function* () {
    const path = join(dir, ONIONBALANCE)
    if (!(yield* exists(path))) return undefined
    return yield* ClientKeyFiles.parseSmall(path, "the Onionbalance file", Onionbalance.parseConfig)
  })
