/**
 * The program that `effect-tor` runs. It loads the bundled command line through V8's code cache, since
 * compiling it would be a large part of a start. The cache lies beside the code, so it is trusted no further.
 */
import { createHash } from "node:crypto"
import * as fs from "node:fs"
import { createRequire } from "node:module"
import { dirname, join } from "node:path"
import { Script } from "node:vm"

/** The bundler gives this, and the packages that it bundled apart because few commands need them. */
declare const __filename: string
declare const PARTS: ReadonlyArray<string>

const folder = join(dirname(__filename), "parts")
const outside = createRequire(__filename)

/** A cache only saves time, so nothing that goes wrong with it matters. */
const attempt = <A>(action: () => A): A | undefined => {
  try {
    return action()
  } catch {
    return undefined
  }
}

/** Every function, and not only those that have run: so the cache serves all commands, and tells of none. */
const compileWhole = (source: string, filename: string): Script => {
  const v8 = outside("node:v8") as typeof import("node:v8")
  v8.setFlagsFromString("--no-lazy")
  const script = new Script(source, { filename })
  v8.setFlagsFromString("--lazy")
  return script
}

const isWanted = (): boolean => !process.env["NODE_DISABLE_COMPILE_CACHE"]

/** Changes wait for the end, since a command whose settings say to write nothing turns the cache off. */
const atExit = (change: () => void): void => void process.once("exit", () => isWanted() && attempt(change))

/** If the rename is refused, the next run tries again. */
const replace = (path: string, content: Uint8Array): void => {
  const temporary = `${path}.${process.pid}.cache`
  attempt(() => {
    fs.writeFileSync(temporary, content, { mode: 0o644, flag: "wx", flush: true })
    fs.renameSync(temporary, path)
  })
  attempt(() => fs.rmSync(temporary, { force: true }))
}

const compile = (filename: string): Script => {
  const bytes = fs.readFileSync(filename)
  const source = bytes.toString()
  if (!isWanted()) return new Script(source, { filename })

  // V8 checks only the length of the source, and nothing of the cache's content. Bun and Deno give a Node's version.
  const seal = (data: Uint8Array): Buffer =>
    createHash("sha1").update(JSON.stringify(process.versions)).update(bytes).update(data).digest()
  const path = `${filename}.cache`
  const stored = attempt(() => fs.readFileSync(path))
  const cachedData = stored?.subarray(0, -20)
  if (cachedData && seal(cachedData).equals(stored!.subarray(-20))) {
    const script = new Script(source, { filename, cachedData })
    // Made under other V8 flags.
    if (script.cachedDataRejected) atExit(() => fs.rmSync(path))
    return script
  }

  if (!attempt(() => (fs.accessSync(folder, fs.constants.W_OK), true)))
    return new Script(source, { filename })
  const script = compileWhole(source, filename)
  const data = script.createCachedData()
  atExit(() => replace(path, Buffer.concat([data, seal(data)])))
  return script
}

type Part = (module: { exports: unknown }, require: (name: string) => unknown, filename: string) => void

const loaded = new Map<string, unknown>()

const load = (name: string): unknown => {
  if (!loaded.has(name)) {
    const filename = join(folder, `${name}.js`)
    const module = { exports: {} }
    const run = compile(filename).runInThisContext() as Part
    run(module, (other) => (PARTS.includes(other) ? load(other) : (outside(other) as unknown)), filename)
    loaded.set(name, module.exports)
  }
  return loaded.get(name)
}

load("main")
