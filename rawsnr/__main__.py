from rawsnr.cli import run

run()
