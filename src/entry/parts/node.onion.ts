export { socketHandler } from "../../runtime/node/onion/Handlers.ts"
export { type OnionDirectory, openOnionDirectory } from "../../runtime/node/onion/KeyFolders.ts"
