// Starts `mfqc lsp` for .mfq files. The highlighting needs none of this.
const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = async (context) => {
  const settings = vscode.workspace.getConfiguration("mfqlang");
  const command = settings.get("command");
  const folders = settings.get("importFolders").flatMap((folder) => ["-I", folder]);
  // A change to a library or a data file may change the faults of the files that use it.
  const fileEvents = vscode.workspace.createFileSystemWatcher("**/*.{mfq,csv,tsv,txt,xlsx,npy,mtx}");
  context.subscriptions.push(fileEvents);
  client = new LanguageClient(
    "mfqlang",
    { command, args: ["lsp", ...folders] },
    { documentSelector: [{ language: "mfq" }], synchronize: { fileEvents } },
  );
  try {
    await client.start();
  } catch {
    client = undefined;
    vscode.window.showErrorMessage(`Can't start "${command} lsp". Set mfqlang.command to the path of mfqc.`);
  }
};

exports.deactivate = () => client?.stop();
