-- mfqlang in Neovim 0.8 or later. Copy this file into ~/.config/nvim/plugin/.
vim.filetype.add({ extension = { mfq = "mfq" } })
vim.api.nvim_create_autocmd("FileType", {
  pattern = "mfq",
  callback = function()
    vim.bo.commentstring = "# %s"
    vim.lsp.start({ name = "mfqc", cmd = { "mfqc", "lsp" }, root_dir = vim.fn.getcwd() })
  end,
})
