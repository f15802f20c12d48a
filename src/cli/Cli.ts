/** What every subcommand shares: its command line is read, it is run, and its end becomes an exit status. */
import * as Command from "@effect/cli/Command"
import * as Descriptor from "@effect/cli/CommandDescriptor"
import * as Options from "@effect/cli/Options"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeTerminal from "@effect/platform-node/NodeTerminal"
import * as Path from "@effect/platform/Path"
import * as Arr from "effect/Array"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as FiberId from "effect/FiberId"
import type * as Scope from "effect/Scope"
import { constants } from "node:os"
import * as Logs from "../runtime/node/process/Logs.ts"
import { suggestion } from "../spec/Spelling.ts"
import { TaggedError } from "../spec/TaggedError.ts"
import * as Arguments from "./Arguments.ts"
import * as Help from "./Help.ts"
import * as Output from "./Output.ts"

/** Takes the words after the subcommand's name, and gives the exit status. */
export type Subcommand = (args: ReadonlyArray<string>) => Promise<number>

/** Whatever a command fails with. The message is all that the user sees. */
export interface Failure {
  readonly message: string
}

/** An option that takes text, with the placeholder and the sentence for its help. */
export const option = (name: string, placeholder: string, help: string): Options.Options<string> =>
  Options.text(name).pipe(Options.withPseudoName(placeholder), Options.withDescription(help))

const isPipeClosed = (error: Failure): boolean => error instanceof Output.OutputError && error.closed

class UsageError extends TaggedError("UsageError")<Failure> {}

class Untold extends TaggedError("Untold")<Failure> {}

/** Has a failure show in the exit status alone. */
export const quietly = <R>(command: Effect.Effect<void, Failure, R>): Effect.Effect<void, Failure, R> =>
  Effect.mapError(command, (error) => (isPipeClosed(error) ? error : new Untold({ message: error.message })))

/** How long finalizers get after a signal. */
const SHUTDOWN_MS = 5_000

type Signal = "SIGINT" | "SIGTERM" | "SIGPIPE"

/** What a shell reports for a process that the signal ended. */
const statusAfter = (signal: Signal): number => 128 + (constants.signals[signal] ?? 13)

const report = (cause: Cause.Cause<Failure>): number => {
  const failure = Cause.failureOrCause(cause)
  if (Either.isLeft(failure)) {
    const error = failure.left
    if (isPipeClosed(error)) return statusAfter("SIGPIPE")
    if (!(error instanceof Untold)) Output.noteNow(`effect-tor: ${Output.printable(error.message)}`)
    return error instanceof UsageError ? 2 : 1
  }
  const defect = Output.printable(String(Cause.squash(cause)))
  Output.noteNow(
    process.env["DEBUG"] === "effect-tor"
      ? Cause.pretty(cause)
      : `effect-tor: This is a bug, and DEBUG=effect-tor shows where: ${defect}`,
  )
  return 1
}

const execute = (program: Effect.Effect<void, Failure, Scope.Scope>): Promise<number> =>
  new Promise((resolve) => {
    const fiber = Effect.scoped(program).pipe(
      Effect.ensuring(Output.clearProgress),
      Effect.provide(Logs.layerTo(Output.noteNow, "warning")),
      Effect.runFork,
    )
    // A command that waits for ever, with no socket of its own, must not end for want of a handle.
    const alive = setInterval(() => {}, 2 ** 30)
    let stopped: number | undefined
    const stop = (signal: Signal): void => {
      if (stopped !== undefined) process.exit(stopped)
      stopped = statusAfter(signal)
      setTimeout(() => process.exit(stopped), SHUTDOWN_MS).unref()
      fiber.unsafeInterruptAsFork(FiberId.none)
    }
    process.on("SIGINT", stop).on("SIGTERM", stop)
    fiber.addObserver((exit) => {
      clearInterval(alive)
      process.off("SIGINT", stop).off("SIGTERM", stop)
      resolve(stopped ?? (Exit.isSuccess(exit) ? 0 : report(exit.cause)))
    })
  })

/** `above` is the words between the program's name and the command's. */
const run = <Name extends string, E extends Failure, A>(
  command: Command.Command<Name, Scope.Scope, E, A>,
  above: ReadonlyArray<string>,
  words: ReadonlyArray<string>,
): Effect.Effect<void, Failure, Scope.Scope> =>
  Effect.gen(function* () {
    const root = command.descriptor as Descriptor.Command<unknown>
    const children = Help.subcommandsOf(root)
    const [first = ""] = words
    const target = children.get(first) ?? root
    const path = [...Descriptor.getNames(root), ...(target === root ? [] : [first])]
    const args = words.slice(path.length - 1)
    const title = ["effect-tor", ...above, ...path].join(" ")
    const misuse = (problem: string): UsageError =>
      new UsageError({ message: `${problem.replace(/\.$/, "")}. See ${title} --help.` })

    const options = args.includes("--") ? args.slice(0, args.indexOf("--")) : args
    if (options.includes("--help") || options.includes("-h"))
      return yield* Output.line(Help.page(title, target))
    if (target === root && children.size > 0) {
      const names = [...children.keys()]
      return yield* misuse(`Name a command first: ${names.join(", ")}${suggestion(first, names)}`)
    }

    const parameters = Arguments.parametersOf(Descriptor.getUsage(target))
    const arranged = yield* Either.mapLeft(Arguments.arrange(parameters, args), misuse)
    const parsed = yield* Descriptor.parse(command.descriptor, [...path, ...arranged], Help.config).pipe(
      Effect.mapError(({ error }) => misuse(Help.paragraphs(error).join(" "))),
      Effect.provide([NodeFileSystem.layer, NodeTerminal.layer, Path.layer]),
    )
    if (parsed._tag === "BuiltIn") return yield* Output.line(Help.page(title, target))
    if (parsed.leftover.length > 0)
      return yield* misuse(`${JSON.stringify(parsed.leftover[0])} is one argument too many`)
    yield* command.transform(command.handler(parsed.value), parsed.value)
  })

/** Makes a subcommand of an `@effect/cli` command, which may have one level of its own subcommands. */
export const define =
  <Name extends string, E extends Failure, A>(
    command: Command.Command<Name, Scope.Scope, E, A>,
  ): Subcommand =>
  (words) =>
    execute(run(command, [], words))

/** A member of a group of commands. Groups nest to any depth, which the library's help cannot show. */
export interface Member {
  readonly name: string
  readonly description: string
  readonly run: (
    above: ReadonlyArray<string>,
    words: ReadonlyArray<string>,
  ) => Effect.Effect<void, Failure, Scope.Scope>
}

/** A command as the member of a group. */
export const member = <Name extends string, E extends Failure, A>(
  description: string,
  command: Command.Command<Name, Scope.Scope, E, A>,
): Member => ({
  name: [...Descriptor.getNames(command.descriptor)].join(),
  description,
  run: (above, words) => run(Command.withDescription(command, description), above, words),
})

/** The first word names the member. Without one, the group shows its help or says what there is. */
export const group = (
  name: string,
  description: string,
  members: Arr.NonEmptyReadonlyArray<Member>,
): Member => {
  const listed = Arr.map(members, (it) => Command.withDescription(Command.make(it.name), it.description))
  const own = member(description, Command.withSubcommands(Command.make(name), listed))
  return {
    ...own,
    run: (above, words) =>
      members.find((it) => it.name === words[0])?.run([...above, name], words.slice(1)) ??
      own.run(above, words),
  }
}

/** Makes a subcommand of a group. */
export const defineGroup =
  (...parts: Parameters<typeof group>): Subcommand =>
  (words) =>
    execute(group(...parts).run([], words))
